#!/usr/bin/env bash
# Usage: install_pyg_wheels.sh PYTHON FOLDER
# Install torch-cluster and torch-scatter from a folder of wheels, if they fit this Python and its PyTorch.
set -euo pipefail
python=$1 folder=$2

loads() { "$python" -c 'import torch_cluster, torch_scatter' 2>/dev/null; }

loads && exit 0
if [ -d "$folder" ] && "$python" -m pip install --quiet --disable-pip-version-check --no-index --no-deps \
    --only-binary :all: --find-links "$folder" torch-cluster torch-scatter 2>/dev/null; then
    loads && exit 0
    "$python" -m pip uninstall --quiet --yes torch-cluster torch-scatter
fi
echo "No wheels of torch-cluster and torch-scatter in $folder fit: the tests of that backend will skip."
