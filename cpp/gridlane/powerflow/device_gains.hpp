// How far each device moves what it controls, per unit of its setting, in the linear model of LinearStart.
#pragma once

#include <vector>

#include "gridlane/linalg/block_matrix.hpp"
#include "gridlane/network/model.hpp"

namespace gridlane {

// Devices of one kind that hold one bus move together, and so each has the gain of them all. It is zero for
// one with too little effect to be worth moving, such as a phase shifter in no loop. Without `factors`, and
// at a bus that a generator holds, it is a guess.
std::vector<double> device_gains(const Model& model, const Factors* factors);

}  // namespace gridlane
