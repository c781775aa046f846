// The limits of a container, read from a folder that stands for the root.

#include "core/base/machine.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "core/base/system.h"

namespace cans {
namespace {

class Machine : public testing::Test {
 protected:
  void TearDown() override { std::filesystem::remove_all(root_); }

  void Write(const std::string& path, const std::string& text) const {
    const std::filesystem::path file = root_ + path;
    std::filesystem::create_directories(file.parent_path());
    std::ofstream(file) << text;
  }
  const std::string& root() const { return root_; }

 private:
  const std::string root_ = testing::TempDir() + "cans-machine-" + std::to_string(getpid());
};

TEST_F(Machine, AnNvidiaGpuIsFoundWithoutItsDriver) {
  const auto add = [&](const std::string& name, const char* vendor, const char* kind) {
    Write(name + "/vendor", vendor);
    Write(name + "/class", kind);
    return system::HasNvidiaGpu(root());
  };
  EXPECT_FALSE(system::HasNvidiaGpu(root()));
  EXPECT_FALSE(add("/intel", "0x8086\n", "0x030000\n"));
  EXPECT_FALSE(add("/switch", "0x10de\n", "0x068000\n"));
  EXPECT_TRUE(add("/gpu", "0x10de\n", "0x030200\n"));
}

TEST_F(Machine, TheTightestAncestorCounts) {
  Write("/proc/self/cgroup", "0::/pod/container\n");
  Write("/sys/fs/cgroup/pod/container/cpu.max", "max 100000\n");
  Write("/sys/fs/cgroup/pod/container/memory.max", "max\n");
  Write("/sys/fs/cgroup/pod/cpu.max", "50000 100000\n");
  Write("/sys/fs/cgroup/pod/memory.max", "1000000\n");
  Write("/sys/fs/cgroup/memory.max", "2000000\n");
  EXPECT_EQ(AvailableCores(root()), 1);
  EXPECT_EQ(AvailableMemory(root()), 1000000);
}

TEST_F(Machine, CgroupV1MountedBelowItsRoot) {
  Write("/proc/self/cgroup", "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n");
  Write("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "100000\n");
  Write("/sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n");
  Write("/sys/fs/cgroup/memory/memory.limit_in_bytes", "3000000\n");
  EXPECT_EQ(AvailableCores(root()), 1);
  EXPECT_EQ(AvailableMemory(root()), 3000000);
}

}  // namespace
}  // namespace cans
