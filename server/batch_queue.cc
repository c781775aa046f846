#include "server/batch_queue.h"

#include <algorithm>

namespace cans::server {

void BatchQueue::Push(JobPtr job) {
  auto client = std::ranges::find(clients_, job->caller->client, &Client::name);
  if (client == clients_.end()) client = clients_.insert(client, {job->caller->client});
  const uint64_t ticket = next_ticket_++;
  const int64_t count = job->stack.count;
  matrices_by_key_[job->key] += count;
  client->by_age[ticket] = job.get();
  auto& line = client->by_key[job->key];
  line.push_back({{std::move(job), 0, count}, ticket});
  ++jobs_;
}

BatchQueue::Batch BatchQueue::Pop(absl::Time now) {
  Batch batch;
  while (batch.slices.empty()) {
    const auto leader =
        std::ranges::find_if(clients_, [&](const Client& c) { return Due(c) <= now; });
    if (leader == clients_.end()) break;
    const Job& oldest = *leader->by_age.begin()->second;
    const std::string key = oldest.key;
    int64_t room = Capacity(oldest);

    std::deque<Client*> sources = {&*leader};
    for (Client& client : clients_) {
      if (&client != &*leader) sources.push_back(&client);
    }
    for (; room > 0 && !sources.empty(); sources.pop_front()) {
      if (Take(*sources.front(), key, now, room, batch)) sources.push_back(sources.front());
    }
    clients_.splice(clients_.end(), clients_, leader);
    clients_.remove_if([](const Client& client) { return client.by_age.empty(); });
  }
  return batch;
}

absl::Time BatchQueue::NextDue() const {
  absl::Time due = absl::InfiniteFuture();
  for (const Client& client : clients_) due = std::min(due, Due(client));
  return due;
}

int64_t BatchQueue::Capacity(const Job& job) const {
  const auto fitting = static_cast<int64_t>(options_.max_batch_bytes / job.stack.matrix_bytes);
  return std::clamp<int64_t>(fitting, 1, options_.max_batch_matrices);
}

absl::Time BatchQueue::Due(const Client& client) const {
  const Job& oldest = *client.by_age.begin()->second;
  if (options_.max_delay == absl::ZeroDuration() ||
      matrices_by_key_.at(oldest.key) >= Capacity(oldest)) {
    return absl::InfinitePast();
  }
  return oldest.submitted + options_.max_delay;
}

bool BatchQueue::Take(Client& client, const std::string& key, absl::Time now, int64_t& room,
                      Batch& batch) {
  const auto line = client.by_key.find(key);
  if (line == client.by_key.end()) return false;
  auto& [rest, ticket] = line->second.front();
  const Job& job = *rest.job;
  const bool drop = job.caller->cancelled || job.deadline <= now || !job.status.ok();
  const int64_t count = drop ? rest.count : std::min(rest.count, room);
  (drop ? batch.dropped : batch.slices).push_back({rest.job, rest.first, count});
  if (!drop) room -= count;
  rest.first += count;
  rest.count -= count;
  if ((matrices_by_key_[key] -= count) == 0) matrices_by_key_.erase(key);
  if (rest.count == 0) {
    --jobs_;
    client.by_age.erase(ticket);
    line->second.pop_front();
    if (line->second.empty()) client.by_key.erase(line);
  }
  return true;
}

}  // namespace cans::server
