#!/usr/bin/env bash
# Voronoi cells against rectangles on SensorPlacement, neither with the pull. Each is tuned alike on each problem.
set -euo pipefail
out=${1:-results/rectangles}
for joints in 6 12; do
    common=("sensorplacement$joints" --set max_depth=2 --set min_visits=10)
    for solver in advt advt-r; do
        options=(--solver "$solver")
        [ "$solver" = advt ] && options+=(--set pull=0)
        advt tune "${common[@]}" "${options[@]}" --trials 12 --episodes 16 --fresh-episodes 2 --out "$out/tuning" \
            --range exploration=10:300 --range lipschitz=1:300 --range refinement=1:200
        advt run "${common[@]}" "${options[@]}" --settings "$out/tuning/settings.toml" --episodes 256 --out "$out/runs"
    done
done
advt report "$out/runs"
