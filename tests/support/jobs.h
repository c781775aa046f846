// Jobs for testing the server's parts without gRPC.
#pragma once

#include "core/base/sample.h"
#include "core/polar/report.h"
#include "server/job.h"

namespace cans::test {

// A job of Gaussian f32 matrices, as it would be once admitted and uploaded.
inline server::JobPtr MakeJob(const std::string& client, const std::vector<int64_t>& shape,
                              const OrthogonalizeOptions& options = {}) {
  static ScheduleCache cache;
  auto job = std::make_shared<server::Job>();
  job->shape = shape;
  job->stack = AsMatrices(DType::kF32, shape).value();
  job->plan = MakePlan({DType::kF32, job->stack.rows, job->stack.cols, options}, {}, cache).value();
  job->report = ReportOf(job->plan, {});
  job->key = absl::StrCat(job->stack.rows, "x", job->stack.cols);
  job->caller = std::make_shared<server::Caller>();
  job->caller->client = client;
  const auto tensor = std::make_shared<Tensor>(GaussianTensor(DType::kF32, shape, 1).value());
  job->data = {tensor, tensor->bytes().data()};
  return job;
}

}  // namespace cans::test
