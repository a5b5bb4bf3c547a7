// DC distribution factors for chosen rows and columns: one sparse solve per row or column.
#pragma once

#include <cstdint>
#include <span>

#include "gridlane/network/model.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane {

using FileRows = std::span<const std::int64_t>;

// Both fill a row-major matrix with a row per monitored branch, and return false if the DC model is singular.
bool power_transfer_factors(const Model& model, FileRows branches, FileRows buses, const Execution& execution,
                            std::span<double> out);

// The column of an outage that splits the network is NaN.
bool line_outage_factors(const Model& model, FileRows branches, FileRows outages, const Execution& execution,
                         std::span<double> out);

}  // namespace gridlane
