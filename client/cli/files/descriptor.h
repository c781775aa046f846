// File descriptors, and whole reads and writes on them. A failure leaves its cause in errno.
#pragma once

#include <sys/types.h>

#include <cstddef>
#include <filesystem>
#include <span>
#include <utility>

namespace cans::cli {

class Descriptor {
 public:
  explicit Descriptor(int number = -1) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept;
  ~Descriptor();

  // A file with no name, in `folder`, which nothing can leave behind. It can be given a name if the
  // file system has unnamed files. Without a folder, it goes where temporary files do.
  static Descriptor Anonymous(const std::filesystem::path& folder = {}, mode_t mode = 0600);

  int get() const { return number_; }
  bool is_open() const { return number_ >= 0; }

  bool Write(std::span<const std::byte> bytes) const;
  // Fails with ENODATA at the end of the file.
  bool ReadAt(size_t offset, std::span<std::byte> bytes) const;
  // Writes all that is left to read.
  bool CopyTo(const Descriptor& other) const;

 private:
  int number_;
};

}  // namespace cans::cli
