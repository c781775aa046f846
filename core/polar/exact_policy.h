// Decides what exact mode and retraction do next. It works on numbers alone, and touches no device.
//
// The policy keeps an interval that should hold the singular values. Its upper end is always a true
// bound, so no step can diverge or flip a sign. Its lower end may be an estimate. When the residual
// ‖XᵀX − I‖_F contradicts it, the policy goes on from a lower one, keeping the progress made. A
// batch follows its worst member.
#pragma once

#include <memory>
#include <optional>
#include <span>

#include "core/polar/plan.h"

namespace cans {

// Rounding to f32 turns the polar factor by about 6e-8 times the condition number.
inline constexpr double kMaxConditionInF32 = 100;
// The noise for a singular input, in roundoffs of an entry: enough to keep a few bits once added.
inline constexpr double kPerturbation = 16;

// What an adaptive plan is to reach before its result is rounded to its type.
double TargetResidual(const Plan& plan);

// A place in a schedule.
struct Position {
  bool at_end() const { return next_step == schedule->steps.size(); }

  std::shared_ptr<const Composition> schedule;
  size_t next_step = 0;
  Interval interval;
  int steps = 0;                        // Run so far, from all schedules.
  double gain = 1;                      // What they have multiplied a tiny singular value by.
  Method method = Method::kPolynomial;  // kRational once such a step has run.
};

// All that the policy remembers from one move to the next.
struct Progress {
  Position position;
  // Where the last circuit began, if it was longer than is safe when the interval is wrong.
  std::optional<Position> before_long_circuit;
  bool lower_end_refuted = false;  // A long circuit was taken back, and no bound is proven since.
  bool proven = false;             // Both ends of the interval are true bounds.
  double condition = 1;            // Estimated, of the input.
  int lowerings = 0;               // Times that the lower end has been guessed anew.
  int polishes = 0;                // Schedules begun at a residual that is all rounding.
};

struct Move {
  enum class Kind {
    kRun,       // Run the circuit.
    kTakeBack,  // Undo the last circuit, and run this one.
    kFinish,    // Run the circuit, and stop: the result needs no measuring.
    kEscalate,  // Start again from the input, in f64.
    kPerturb,   // Start again from the input, with noise at the size of its rounding.
    kStop,
  };

  Kind kind;
  Progress progress;  // After the move.
  Circuit circuit;
};

// Immutable. Its answers depend on its plan and their arguments alone.
class ExactPolicy {
 public:
  // `plan` is adaptive. It and the cache must outlive the policy.
  ExactPolicy(const Plan& plan, ScheduleCache& cache);

  // ‖XᵀX − I‖_F, from a state that has measured XᵀX.
  double Residual(const MatrixState& state) const;

  // These take a state that has measured the input's XᵀX, and leave out its factor. The first is
  // the most that rounding can have moved an eigenvalue. The others are for σ_min: a lower bound
  // that allows for rounding, and an estimate that is no smaller.
  double WorstGramError(const MatrixState& state) const;
  double ProvenSmallest(const MatrixState& state) const;
  double EstimatedSmallest(const MatrixState& state) const;

  // Whether the spectrum may be a tall random matrix's, for which that estimate is good.
  bool LooksRandom(const MatrixState& state) const;

  // Whether to find σ_min from (XᵀX + shift·I)⁻¹. One inverse costs less than the passes over X
  // that a wrong estimate does. What it finds is over the bound on σ₁, from a state that has
  // measured the inverse. It is zero if the shift hides σ_min.
  bool WantsInverse(double proven, bool looks_random) const;
  double inverse_shift() const;
  double SmallestByInverse(const MatrixState& state) const;

  // Whether to bound σ₁ again from (XᵀX)² before starting: that is free if the first step squares.
  // Here and below, the arguments are those two figures over the bound on σ₁, for the worst member.
  bool WantsSquare(double proven, double estimated) const;

  // The interval that the first move assumes.
  Progress Start(double proven, double estimated) const;
  // What the inverse found is a proof only if it is well above the error, which is WorstGramError.
  Progress StartFromInverse(double found, double error, double estimated) const;
  Move First(Progress progress) const;

  // Given the residual of each member that is finite and not zero, after the last move.
  Move Next(Progress progress, std::span<const double> residuals) const;

  // For an input that has proved singular, once its states have a factor.
  Noise noise() const;

 private:
  Progress Reschedule(Progress progress, Interval interval) const;
  std::shared_ptr<const Composition> Cheapest(double ratio, bool proven) const;
  // Joins the steps from `position` on that may share a circuit, and moves past them. All may, if
  // the interval's ends are within `narrow` of each other.
  Circuit TakeCircuit(Position& position, double narrow) const;
  double NarrowCondition(bool proven) const;
  bool NeedsNoMeasuring(Interval last) const;
  Move Advance(Move::Kind kind, Progress progress) const;

  const Plan& plan_;
  const AdaptivePlan& options_;
  ScheduleCache& cache_;
  const double root_n_;
  const double roundoff_;
  const double smallest_;  // The least σ / σ₁ that rounding, or any added noise, leaves meaningful.
  const bool spare_digits_;  // It computes in f64 for a coarser result.
  const double max_gain_;    // Of a circuit in the Gram form, on a wide interval.
  const double target_residual_;
  const double delta_;  // Of each schedule.
};

}  // namespace cans
