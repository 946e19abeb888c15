#!/usr/bin/env bash
# Install the Debian packages that the tests of the report and the viewer need.
# Without root or apt it only names them, and those tests skip.
set -euo pipefail

packages=(chromium xvfb xauth libusb-1.0-0 libgl1 libegl1 libgl1-mesa-dri libgomp1 libgfortran5)

missing=()
for package in "${packages[@]}"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
else
    echo "The browser and viewer tests need these Debian packages, or their equivalents: ${missing[*]}"
fi
