// Spreads jobs over threads, and their points over the vector lanes.
//
// Each thread keeps enough jobs alive to fill the lanes of its evaluator. It collects the points
// that they ask for, evaluates them together, and resumes the jobs; a job that ends makes room for
// the next at once. Threads live for one call, so a fork never inherits any.
#pragma once

#include <atomic>
#include <chrono>
#include <memory>
#include <thread>

#include "optimise/task.hpp"

namespace pyident {

class Scheduler final : private Team {
 public:
  using MakeEvaluator = std::function<std::unique_ptr<Evaluator>(Heartbeat)>;
  // A loop that takes jobs with next_job() until there are none.
  using Worker = std::function<Task(EvaluationPort&, Scheduler&)>;
  // Called on the calling thread, a few times a second, with the number of finished jobs. What it
  // throws ends the run.
  using Poll = std::function<void(Index)>;

  Scheduler(Index jobs, Index threads, Poll poll);

  // Rethrows the first exception of any thread, after all have stopped.
  void run(const MakeEvaluator& make_evaluator, const Worker& worker);

  // For work that the calling thread does by itself.
  Heartbeat heartbeat() {
    return [this] { beat(); };
  }

  // Since it was made.
  [[nodiscard]] double seconds() const {
    return std::chrono::duration<double>(Clock::now() - made_).count();
  }

  // Reports the caller's last job, if any, as finished, and replaces it by the next, or by -1.
  bool next_job(Index& job);

 private:
  struct Abandoned : std::exception {};
  using Clock = std::chrono::steady_clock;

  [[nodiscard]] Index size() const override { return threads_; }
  void for_each(Index items, double& seconds, const Body& body) override;
  void serve(const MakeEvaluator& make_evaluator, const Worker& worker);
  void share(std::span<const Request> requests, const MakeEvaluator& make_evaluator,
             Evaluator& own);
  void beat();
  void in_parallel(Index threads, const std::function<void(Index)>& body);

  Index jobs_;
  Index threads_;
  Poll poll_;
  Clock::time_point made_ = Clock::now();
  Clock::time_point last_poll_ = made_;
  std::thread::id caller_ = std::this_thread::get_id();
  std::vector<std::unique_ptr<Evaluator>> helpers_;
  bool spreading_ = false;
  std::atomic<bool> abandoned_ = false;
  alignas(64) std::atomic<Index> next_ = 0;
  std::atomic<Index> finished_ = 0;
};

}  // namespace pyident
