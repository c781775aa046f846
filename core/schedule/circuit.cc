#include "core/schedule/circuit.h"

#include <algorithm>
#include <cmath>

namespace cans {
namespace {

// Returns the index in B of the operation's result.
int Append(Circuit& circuit, const Circuit::Operation& operation) {
  circuit.operations.push_back(operation);
  return static_cast<int>(circuit.operations.size());
}

// With p(x) = x·h(x²), appends h(B[r]) − h(0)·I + identity·I by Horner's rule.
int AppendHorner(Circuit& circuit, const OddPolynomial& p, int r, double identity) {
  if (p.size() == 2) {
    return Append(circuit, {.kind = OperationKind::kCopy, .left = r, .a = p[1], .c = identity});
  }
  int z = r;
  for (size_t k = p.size() - 2; k > 0; --k) {
    z = Append(circuit, {.left = r,
                         .right = z,
                         .a = z == r ? p.back() : 1,
                         .b = p[k],
                         .addend = r,
                         .c = k == 1 ? identity : 0});
  }
  return z;
}

// Appends the sum of f's poles at B[r], plus identity·I.
int AppendPoles(Circuit& circuit, const OddRational& f, int r, double identity) {
  int sum = 0;
  for (const auto [shift, residue] : f.poles) {
    sum = Append(circuit, {.kind = OperationKind::kInverse,
                           .left = r,
                           .shift = shift,
                           .a = residue,
                           .b = sum == 0 ? 0.0 : 1.0,
                           .addend = sum});
  }
  circuit.operations.back().c = identity;
  return sum;
}

// What the circuit multiplies x by.
long double Gain(const Circuit& circuit, long double x) {
  std::vector<long double> values = {x * x};
  for (const Circuit::Operation& op : circuit.operations) {
    long double value = values[op.left];
    if (op.kind == OperationKind::kProduct) value *= values[op.right];
    if (op.kind == OperationKind::kInverse) value = 1 / (value + op.shift);
    values.push_back(op.a * value + op.b * values[op.addend] + op.c);
  }
  return circuit.weight * values.back() + circuit.linear;
}

}  // namespace

// The linear term stays out of B, on whose diagonal bf16 would round it too coarsely.
Circuit CircuitOf(const OddPolynomial& p) {
  if (p.size() <= 2) return {.weight = p.size() == 2 ? p[1] : 0, .linear = p[0]};
  Circuit circuit{.linear = p[0]};
  AppendHorner(circuit, p, 0, 0);
  return circuit;
}

Circuit CircuitOf(const OddRational& f) {
  // Near convergence the step is close to X itself. Adding X last rounds only the correction.
  Circuit circuit{.linear = 1};
  AppendPoles(circuit, f, 0, f.constant - 1);
  return circuit;
}

Circuit CircuitOf(std::span<const OddFunction> steps) {
  if (steps.size() == 1) return std::visit([](const auto& f) { return CircuitOf(f); }, steps[0]);
  Circuit circuit;
  int r = 0;
  int q = 0;
  for (size_t i = 0; i < steps.size(); ++i) {
    const auto* p = std::get_if<OddPolynomial>(&steps[i]);
    const auto* f = std::get_if<OddRational>(&steps[i]);
    const int z = p != nullptr ? AppendHorner(circuit, *p, r, p->front())
                               : AppendPoles(circuit, *f, r, f->constant);
    if (i + 1 < steps.size()) {
      const int rz = Append(circuit, {.left = r, .right = z});
      r = Append(circuit, {.left = z, .right = rz});
    }
    q = i == 0 ? z : Append(circuit, {.left = q, .right = z});
  }
  return circuit;
}

std::vector<Circuit> CircuitsOf(const Composition& composition) {
  std::vector<Circuit> circuits;
  circuits.reserve(composition.steps.size());
  for (const Composition::Step& step : composition.steps) {
    circuits.push_back(CircuitOf(std::span(&step.function, 1)));
  }
  return circuits;
}

double Evaluate(std::span<const Circuit> circuits, double x) {
  long double value = x;
  for (const Circuit& circuit : circuits) value *= Gain(circuit, value);
  return static_cast<double>(value);
}

double SlopeAtZero(std::span<const Circuit> circuits) {
  double slope = 1;
  for (const Circuit& circuit : circuits) slope *= static_cast<double>(Gain(circuit, 0));
  return slope;
}

double SlopeAtZero(const OddFunction& f) {
  return static_cast<double>(Gain(CircuitOf(std::span(&f, 1)), 0));
}

Circuit DivideArgument(Circuit circuit, double divisor) {
  for (Circuit::Operation& op : circuit.operations) {
    op.a /= std::pow(divisor, DegreeOfValue(op));
    op.b /= std::pow(divisor, DegreeOfAddend(op));
    op.shift *= std::pow(divisor, -DegreeOfValue(op));
  }
  circuit.weight /= std::pow(divisor, circuit.operations.empty() ? 3 : 1);
  circuit.linear /= divisor;
  return circuit;
}

int DegreeOfValue(const Circuit::Operation& operation) {
  const int left = operation.left == 0 ? 2 : 0;
  if (operation.kind == OperationKind::kInverse) return -left;
  return left + (operation.kind == OperationKind::kProduct && operation.right == 0 ? 2 : 0);
}

int DegreeOfAddend(const Circuit::Operation& operation) { return operation.addend == 0 ? 2 : 0; }

bool HasInverse(const Circuit& circuit) {
  return std::ranges::count(circuit.operations, OperationKind::kInverse,
                            &Circuit::Operation::kind) > 0;
}

bool SquaresFirst(const Circuit& circuit) {
  return !circuit.operations.empty() && circuit.operations[0].kind == OperationKind::kProduct;
}

}  // namespace cans
