#!/usr/bin/env bash
# Gradescope runs this once, when it builds the autograder from the zip file.
set -euo pipefail
cd "${AUTOGRADER:-/autograder}"

if ! python3 -c 'import ensurepip' 2>/dev/null; then
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y python3-venv
fi
python3 -m venv venv
# Add what else your students may import, and pin the versions that your handout names.
venv/bin/pip install --quiet source/session_bank-*.whl grpcio grpcio-tools
