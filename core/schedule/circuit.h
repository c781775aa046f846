// Builds circuits from the functions that they compute, and runs them on a number.
#pragma once

#include <span>

#include "cans/types.h"
#include "core/schedule/composition.h"

namespace cans {

using OperationKind = Circuit::Operation::Kind;

// The plain form: one step.
Circuit CircuitOf(const OddPolynomial& p);
Circuit CircuitOf(const OddRational& f);

// The Gram form: several steps, rational or of degree 3 or more, which touch X only at the end.
// With p(x) = x·h(x²), each does Q ← Q·h(R) and R ← h(R)·R·h(R). One step gives the plain form.
Circuit CircuitOf(std::span<const OddFunction> steps);

// One for each step.
std::vector<Circuit> CircuitsOf(const Composition& composition);

// What the circuits make of a singular value x.
double Evaluate(std::span<const Circuit> circuits, double x);
double SlopeAtZero(std::span<const Circuit> circuits);
double SlopeAtZero(const OddFunction& f);

// Returns the circuit of x -> circuit(x / divisor).
Circuit DivideArgument(Circuit circuit, double divisor);

// The power of X in an operation's first term, and in its addend, that comes straight from B[0].
int DegreeOfValue(const Circuit::Operation& operation);
int DegreeOfAddend(const Circuit::Operation& operation);

bool HasInverse(const Circuit& circuit);

// Whether its first operation computes (XᵀX)², which gives a tighter bound on σ₁ for nothing.
bool SquaresFirst(const Circuit& circuit);

}  // namespace cans
