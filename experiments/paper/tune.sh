#!/usr/bin/env bash
# Gives each of the paper's ten solvers the same tuning effort, on one problem of each family with discrete
# observations. It starts from the problems' presets, so a new run refines them. The winners go to
# results/tuning/settings.toml, and from there into problems/presets/ for the whole family.
set -euo pipefail
solvers=(advt advt-r advt-l0 advt-mc pomcpow pomcpow-i pomcpow-b vomcpow vomcpow-i vomcpow-b)
advt tune pushbox2d parking2d sensorplacement8 "${solvers[@]/#/--solver=}" \
    --trials 12 --episodes 16 --fresh-episodes 16 --max-steps 30 --out results/tuning
# The comparison gives no solver the pull, so those whose presets have it are tuned again, for comparison-settings.toml.
advt tune sensorplacement8 --solver advt --solver advt-l0 --solver advt-mc --set pull=0 --set max_depth=3 \
    --trials 12 --episodes 16 --fresh-episodes 16 --max-steps 30 --out results/tuning-without-pull
