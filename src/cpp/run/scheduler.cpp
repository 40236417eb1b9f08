#include "run/scheduler.hpp"

#include <algorithm>
#include <future>

#include "model/data_set.hpp"

namespace pyident {
namespace {

using std::chrono::microseconds;

constexpr microseconds kPollInterval{50000};
// Starting threads within one job pays only for work that takes longer than this, in seconds.
constexpr double kWorthSharing = 5e-4;
// Lanes wait for the slowest among them. With this many jobs alive, points that ask for a similar
// accuracy can go together. A short run keeps fewer, so that its threads end together.
constexpr Index kSortedJobs = 8 * kLanes;

}  // namespace

Scheduler::Scheduler(Index jobs, Index threads, Poll poll)
    : jobs_(jobs), threads_(std::max<Index>(threads, 1)), poll_(std::move(poll)) {}

void Scheduler::run(const MakeEvaluator& make_evaluator, const Worker& worker) {
  in_parallel(std::clamp<Index>(jobs_, 1, threads_),
              [&](Index /*thread*/) { serve(make_evaluator, worker); });
}

bool Scheduler::next_job(Index& job) {
  if (job >= 0) finished_.fetch_add(1, std::memory_order_relaxed);
  job = next_.fetch_add(1, std::memory_order_relaxed);
  if (job >= jobs_) job = -1;
  return job >= 0;
}

void Scheduler::serve(const MakeEvaluator& make_evaluator, const Worker& worker) {
  const auto evaluator = make_evaluator(heartbeat());
  if (jobs_ == 1 && threads_ > 1) evaluator->team = this;
  const Index fair_share = (jobs_ + threads_ - 1) / threads_;
  const Index width = evaluator->width();
  const bool sorts = width > 1 && fair_share >= 4 * kSortedJobs;
  std::vector<EvaluationPort> ports(sorts ? kSortedJobs : std::clamp<Index>(fair_share, 1, width));
  std::vector<Task> tasks;
  for (EvaluationPort& port : ports) {
    tasks.push_back(worker(port, *this));
    port.waiting = tasks.back().handle();
  }
  std::vector<Request> requests;
  // Reading the clock costs as much as a small model does, so quick rounds skip most beats.
  Index rounds_per_beat = 1;
  auto last_beat = Clock::now();
  for (Index round = 1, live = std::ssize(ports);; ++round) {
    const bool idle_lanes = 4 * live <= width;
    requests.clear();
    live = 0;
    for (std::size_t k = 0; k < ports.size(); ++k) {
      EvaluationPort& port = ports[k];
      if (!port.waiting) continue;
      port.idle_lanes = idle_lanes && !port.hints.stiff && port.data != nullptr &&
                        port.data->experiments.size() <= 2;
      std::exchange(port.waiting, nullptr).resume();
      if (!port.waiting) {
        tasks[k].await_resume();
        continue;
      }
      ++live;
      for (Point& point : port.points) {
        requests.push_back({port.data, &point, port.hints, port.step_ration});
      }
    }
    if (live == 0) return;
    if (sorts) {
      std::ranges::stable_sort(requests, {}, [](const Request& request) {
        return std::pair(request.point->linearise, request.point->tolerance_factor);
      });
    }
    if (requests.size() > kLanes) {
      share(requests, make_evaluator, *evaluator);
    } else {
      evaluator->evaluate(requests);
    }
    if (round % rounds_per_beat != 0) continue;
    beat();
    const auto now = Clock::now();
    const bool quick = now - std::exchange(last_beat, now) < microseconds(50);
    rounds_per_beat = quick ? std::min<Index>(2 * rounds_per_beat, 64) : 1;
  }
}

// Many points at once, as from a Hessian's stencil. A lone job shares them with the other threads.
void Scheduler::share(std::span<const Request> requests, const MakeEvaluator& make_evaluator,
                      Evaluator& own) {
  const Index width = own.width();
  const Index count = std::ssize(requests);
  if (jobs_ == 1) helpers_.resize(threads_);
  double seconds = 0;
  for_each((count + width - 1) / width, seconds, [&](Index item, Index thread) {
    if (thread > 0 && !helpers_[thread]) helpers_[thread] = make_evaluator(heartbeat());
    const Index first = item * width;
    (thread == 0 ? own : *helpers_[thread])
        .evaluate(requests.subspan(first, std::min(width, count - first)));
  });
}

void Scheduler::for_each(Index items, double& seconds, const Body& body) {
  std::atomic<Index> next = 0;
  const auto do_next = [&](Index thread) {
    const Index item = next.fetch_add(1, std::memory_order_relaxed);
    if (item >= items) return false;
    const auto start = Clock::now();
    body(item, thread);
    if (thread == 0) seconds = std::chrono::duration<double>(Clock::now() - start).count();
    beat();
    return true;
  };
  if (seconds == 0) do_next(0);
  const Index left = items - next;
  const double worth = seconds * static_cast<double>(left) / kWorthSharing;
  if (jobs_ > 1 || spreading_ || left < 2 || worth < 1) {
    while (do_next(0)) {
    }
    return;
  }
  spreading_ = true;
  in_parallel(std::min({threads_, left, 1 + static_cast<Index>(worth)}), [&](Index thread) {
    while (do_next(thread)) {
    }
  });
  spreading_ = false;
}

void Scheduler::beat() {
  if (abandoned_.load(std::memory_order_relaxed)) throw Abandoned();
  if (std::this_thread::get_id() != caller_ || Clock::now() - last_poll_ < kPollInterval) return;
  poll_(finished_.load(std::memory_order_relaxed));
  last_poll_ = Clock::now();
}

// Thread 0 is the caller, which goes on polling while it waits for the others.
void Scheduler::in_parallel(Index threads, const std::function<void(Index)>& body) {
  if (threads == 1) return body(0);
  std::exception_ptr first_error;
  const auto guarded = [&](const std::function<void()>& work) {
    try {
      work();
    } catch (...) {
      // Only the first thread to fail gets here with the flag clear; the others are Abandoned.
      if (!abandoned_.exchange(true)) first_error = std::current_exception();
    }
  };
  std::vector<std::future<void>> others;
  guarded([&] {
    for (Index thread = 1; thread < threads; ++thread) {
      others.push_back(
          std::async(std::launch::async, [&, thread] { guarded([&] { body(thread); }); }));
    }
    body(0);
    for (const auto& other : others) {
      while (other.wait_for(kPollInterval) == std::future_status::timeout) beat();
    }
  });
  others.clear();
  if (first_error) std::rethrow_exception(first_error);
}

}  // namespace pyident
