#include "core/polar/placement.h"

#include <algorithm>
#include <array>
#include <cstdlib>

#include "core/schedule/circuit.h"

namespace cans {
namespace {

// For each of B's matrices, the last operation that reads it. The result outlives them all.
std::vector<int> LastReaders(const Circuit& circuit) {
  const int count = static_cast<int>(circuit.operations.size());
  std::vector<int> last(count + 1, -1);
  for (int i = 0; i < count; ++i) {
    const Circuit::Operation& op = circuit.operations[i];
    last[op.left] = i;
    if (op.kind == OperationKind::kProduct) last[op.right] = i;
    if (op.b != 0) last[op.addend] = i;
  }
  last[count] = count;
  return last;
}

}  // namespace

Placement Place(const Circuit& circuit, Precision precision) {
  const std::vector<int> last_reader = LastReaders(circuit);
  Placement placement{.values = {kGramMatrix}};
  std::array<int, kMatrixCount> busy_until;
  busy_until.fill(-1);
  busy_until[static_cast<int>(kGramMatrix)] = std::max(last_reader[0], 0);
  const auto take = [&](int operation) {
    for (const Matrix square :
         {Matrix::kSquareA, Matrix::kSquareB, Matrix::kUnrounded, Matrix::kSpare}) {
      if (square == Matrix::kUnrounded && precision < Precision::kF32) continue;
      if (int& until = busy_until[static_cast<int>(square)]; until < operation) {
        until = operation;
        placement.needs_spare |= square == Matrix::kSpare;
        return square;
      }
    }
    std::abort();  // No request can name a circuit, so this is a fault of ours.
  };

  for (int i = 0; i < std::ssize(circuit.operations); ++i) {
    const Circuit::Operation& op = circuit.operations[i];
    const bool addend_is_operand =
        op.addend == op.left || (op.kind == OperationKind::kProduct && op.addend == op.right);
    const bool in_place = op.b != 0 && last_reader[op.addend] == i && !addend_is_operand;
    const Matrix out = in_place ? placement.values[op.addend] : take(i);
    placement.scratch.push_back(op.kind == OperationKind::kInverse ? take(i) : out);
    placement.values.push_back(out);
    busy_until[static_cast<int>(out)] = last_reader[i + 1];
  }
  return placement;
}

}  // namespace cans
