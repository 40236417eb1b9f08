// Radau IIA with eight stages (Hairer and Wanner, IV.5 and IV.8), as a collocation method: a step
// is the polynomial u(x) of degree 8 with u(0) = 0 whose values at the nodes are the stages'
// increments.
#pragma once

#include <array>

#include "numerics/lanes.hpp"

namespace pyident::radau {

inline constexpr Index kStages = kLanes;
using Stages = std::array<double, kStages>;
using StageMatrix = std::array<Stages, kStages>;  // by columns

alignas(64) inline constexpr StageMatrix kIdentity = [] {
  StageMatrix block = {};
  for (Index j = 0; j < kStages; ++j) block[j][j] = 1;
  return block;
}();

// The zeros of P₈(2x - 1) - P₇(2x - 1), with P Legendre's polynomials.
alignas(64) inline constexpr Stages kNodes = {
    0.022479386438712497, 0.11467905316090424, 0.26578982278458946, 0.45284637366944464,
    0.6473752828868303,   0.8197593082631076,  0.9437374394630779,  1.0};

// The leading coefficient of u is Σ kLeading[j] · u(node j).
alignas(64) inline constexpr Stages kLeading = [] {
  Stages weights = {};
  for (Index j = 0; j < kStages; ++j) {
    long double product = kNodes[j];
    for (Index m = 0; m < kStages; ++m) product *= m == j ? 1 : kNodes[j] - kNodes[m];
    weights[j] = static_cast<double>(1 / product);
  }
  return weights;
}();

// From u at the nodes to u′ at the nodes: the inverse of Butcher's matrix.
alignas(64) inline constexpr StageMatrix kDerivative = [] {
  StageMatrix block = {};
  for (Index j = 0; j < kStages; ++j) {
    for (Index i = 0; i < kStages; ++i) {
      block[j][i] = i != j            ? kLeading[j] / kLeading[i] / (kNodes[i] - kNodes[j])
                    : j + 1 < kStages ? 0.5 / kNodes[j]
                                      : (kStages * kStages + 1) / 2.0;
    }
  }
  return block;
}();

// The same for u′(1) and u′(0).
inline constexpr Stages kDerivativeAtEnd = [] {
  Stages weights = {};
  for (Index j = 0; j < kStages; ++j) weights[j] = kDerivative[j].back();
  return weights;
}();
inline constexpr Stages kDerivativeAtStart = [] {
  Stages weights = kLeading;
  for (Index j = 0; j < kStages; ++j) {
    for (Index m = 0; m < kStages; ++m) weights[j] *= m == j ? 1 : -kNodes[m];
  }
  return weights;
}();

// kDerivative has four pairs of complex eigenvalues. One of each pair is kept, as four real parts
// and then four imaginary parts. These three were computed with 50 digits. They decide how fast
// Newton's iteration converges, and not to what.
alignas(64) inline constexpr Stages kEigenvalues = {
    10.169446006657514, 9.40637121369074,  7.738688146830548, 4.685494632821197,
    1.6492017968222277, 4.969217287623294, 8.370879306237983, 12.01057859981379};
alignas(64) inline constexpr StageMatrix kToEigenbasis = {
    {{-96.46870035606725, 147.96013564042485, -56.58393764975692, 5.0925023653993104,
      621.5062723097867, -281.58820876357606, 45.22086687147608, -0.08442730364563095},
     {0.5104947724107866, 6.785327722878739, -10.377603745545127, 3.0817812502556023,
      535.6384283845064, -292.55662663852803, 76.94244191383633, -6.264532641799582},
     {37.381110460999516, -64.06615723542582, 31.41618157316681, -4.731134798740494,
      157.14811833677194, -71.43724047991098, 13.789276725358334, -1.3938476207918817},
     {16.817705556145455, -20.231090555000897, 2.387449720216916, 1.0259352786385247,
      20.772586804385483, -0.5943419863783178, -7.586965529208769, 2.614880819885184},
     {-0.28162378241039104, 0.10542117924323507, -0.10709631433423629, 0.2832989175013923,
      4.886758527889673, 5.1791352789390785, -1.2673202357356184, -1.5356058020258927},
     {3.911288679032036, -1.4071381207774218, -2.067134771850246, -0.437015786404368,
      -2.6276155457843218, -2.5786006849035505, 0.777623655535344, 0.7971694363899859},
     {-3.37305449485479, 1.2362980980440732, 1.8034530791274026, 0.33330331768331395,
      2.652160494513821, 3.0914162830183223, 0.05546020385063901, -0.42259132853135584},
     {1.7074914346750802, -0.3623166747174657, -0.7139548485001906, -0.131219911457424,
      -1.1928071648501501, -1.4487798053759098, -0.12263578436888242, 0.14647948951551942}}};
alignas(64) inline constexpr StageMatrix kFromEigenbasis = {
    {{-0.0013065437058166712, 0.0015628542400261862, -0.0010120363331957824, 0.005933007757220068,
      0.045400971908437164, 0.30644915814710494, 1.1234905757959406, 2.0},
     {0.003208420940645641, -0.003452986684647891, 0.0010053803219431572, -0.01282403749232103,
      -0.01136648956259661, 0.22821894412411664, 1.1329347147364657, 2.0},
     {-0.00030822168216222803, -0.0027329350330451193, 0.011715786814574015, -0.008267730194259023,
      -0.12513577971210482, 0.029114390528709743, 1.153655340592828, 2.0},
     {-0.0330818240187866, 0.06088888510287552, -0.10777887450052552, 0.18782342517107917,
      -0.20584604765693187, -0.4621851532995386, 1.191063925693353, 2.0},
     {0.0018558338232979488, -0.0015999998246582893, 0.0026606457270253467, 0.004715916135931458,
      0.03145296085628436, 0.093001317200896, 0.10489578810619592, 0},
     {0.000906164057547696, -0.0023349684513818514, 0.000997179656289001, 0.0030743017052119793,
      0.07260070161354777, 0.2857628261195886, 0.32540972871651597, 0},
     {-0.007676996334028632, 0.011783690139335529, -0.009011548238428632, -0.022407547793245254,
      0.019769047284398492, 0.4980871319849125, 0.5856695406780789, 0},
     {0.00967600184730424, -0.011791666555723893, -0.00117893225582215, 0.07712794626870276,
      -0.3609262722772997, 0.7208520264536873, 0.9589824842317444, 0}}};

}  // namespace pyident::radau
