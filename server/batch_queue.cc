#include "server/batch_queue.h"

#include <algorithm>

#include "proto/overload.h"

namespace cans::server {

void BatchQueue::Push(JobPtr job) {
  auto client = std::ranges::find(clients_, job->caller->client, &Client::name);
  if (client == clients_.end()) client = clients_.insert(client, {job->caller->client});
  const uint64_t ticket = next_ticket_++;
  const int64_t count = job->stack.count;
  matrices_by_key_[job->key] += count;
  client->by_age[ticket] = job.get();
  if (job->small) {
    client->small_by_age[ticket] = job.get();
  }
  auto& line = client->by_key[job->key];
  line.push_back({{std::move(job), 0, count}, ticket});
  ++jobs_;
}

BatchQueue::Batch BatchQueue::Pop(absl::Time now, Fits fits) {
  Batch batch;
  while (batch.slices.empty()) {
    const auto leader =
        std::ranges::find_if(clients_, [&](const Client& c) { return Due(c) <= now; });
    if (leader == clients_.end()) break;
    const Job& oldest = *leader->by_age.begin()->second;
    const std::string key = oldest.key;
    int64_t room = std::min(Capacity(oldest), matrices_by_key_.at(key));
    if (!fits(oldest, room)) break;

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

BatchQueue::Batch BatchQueue::PopSmall(absl::Time now) {
  Batch batch;
  const auto client =
      std::ranges::find_if(clients_, [](const Client& c) { return !c.small_by_age.empty(); });
  if (client == clients_.end()) return batch;
  const Job& oldest = *client->small_by_age.begin()->second;
  const std::string key = oldest.key;
  int64_t room = std::clamp<int64_t>(static_cast<int64_t>(kSmallWork / Work(oldest.plan)), 1,
                                     Capacity(oldest));
  while (room > 0 && Take(*client, key, now, room, batch)) {
  }
  // It goes behind the clients that wait to pass, and keeps its place before the others.
  const auto last = std::find_if(clients_.rbegin(), clients_.rend(),
                                 [](const Client& c) { return !c.small_by_age.empty(); });
  if (client->by_age.empty()) {
    clients_.erase(client);
  } else if (last != clients_.rend() && !client->small_by_age.empty()) {
    clients_.splice(last.base(), clients_, client);
  }
  return batch;
}

std::vector<BatchQueue::Slice> BatchQueue::Sweep(absl::Time now) {
  std::vector<Slice> dropped;
  for (Client& client : clients_) {
    for (auto& [key, line] : client.by_key) {
      for (Waiting& waiting : line) {
        if (!IsDead(*waiting.rest.job, now)) continue;
        dropped.push_back(waiting.rest);
        Release(client, waiting, waiting.rest.count);
      }
      std::erase_if(line, [](const Waiting& waiting) { return waiting.rest.count == 0; });
    }
    std::erase_if(client.by_key, [](const auto& line) { return line.second.empty(); });
  }
  clients_.remove_if([](const Client& client) { return client.by_age.empty(); });
  return dropped;
}

absl::Time BatchQueue::NextDue() const {
  absl::Time due = absl::InfiniteFuture();
  for (const Client& client : clients_) due = std::min(due, Due(client));
  return due;
}

bool BatchQueue::IsDead(const Job& job, absl::Time now) {
  return job.caller->cancelled || job.deadline <= now || !job.status.ok();
}

bool BatchQueue::Release(Client& client, Waiting& waiting, int64_t count) {
  const std::string& key = waiting.rest.job->key;
  waiting.rest.first += count;
  waiting.rest.count -= count;
  if ((matrices_by_key_[key] -= count) == 0) matrices_by_key_.erase(key);
  if (waiting.rest.count > 0) return false;
  --jobs_;
  client.by_age.erase(waiting.ticket);
  client.small_by_age.erase(waiting.ticket);
  return true;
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

bool BatchQueue::IsLate(const Slice& rest, absl::Time now) {
  const Job& job = *rest.job;
  return rest.first == 0 && !IsDead(job, now) && NewestGoesFirst(job.submitted, job.deadline, now);
}

bool BatchQueue::Take(Client& client, const std::string& key, absl::Time now, int64_t& room,
                      Batch& batch) {
  const auto line = client.by_key.find(key);
  if (line == client.by_key.end()) return false;
  if (IsLate(line->second.front().rest, now)) {
    line->second.push_front(std::move(line->second.back()));
    line->second.pop_back();
  }
  const Slice& rest = line->second.front().rest;
  const bool drop = IsDead(*rest.job, now);
  const int64_t count = drop ? rest.count : std::min(rest.count, room);
  (drop ? batch.dropped : batch.slices).push_back({rest.job, rest.first, count});
  if (!drop) room -= count;
  if (Release(client, line->second.front(), count)) {
    line->second.pop_front();
    if (line->second.empty()) client.by_key.erase(line);
  }
  return true;
}

}  // namespace cans::server
