#!/usr/bin/env bash
# Usage: check_install.sh PYTHON_WITH_BUILD
# Install forestseg without extras in a new environment, from a wheel and then from this repository's git URL,
# and run the main job outside the checkout. Fails if a config, a weight file or a dependency is not shipped.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$1" -m build --wheel --outdir "$scratch/dist" "$checkout" >"$scratch/build.log" 2>&1 ||
    { cat "$scratch/build.log"; exit 1; }
"${PYTHON:-python3}" -m venv "$scratch/venv"
cd "$scratch"

install() {
    # Compiling every module of every dependency would take longer than all the rest.
    venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
        --constraint "$checkout/constraints.txt" "$@"
}

run_main_job() {
    venv/bin/forestseg run plot.laz -o "$1"
    for file in points.laz trees.csv branches.csv lai.tif summary.json config.yaml report.html; do
        test -s "$1/$file"
    done
    test "$(wc -l <"$1/trees.csv")" -gt 1
}

install dist/*.whl
venv/bin/forestseg simulate -o plot.laz size=8 trees=2 spacing=0.06
run_main_job from-wheel

install --force-reinstall --no-deps "git+file://$checkout"
run_main_job from-git
echo "The wheel and the git install both run the main job."
