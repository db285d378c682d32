#!/usr/bin/env bash
# shellcheck source=tests/install/common.sh
source "$CHECKOUT/tests/install/common.sh"

mkdir 'my tools:1'
cp "$BUILT"/{far,libfar_preload.so} 'my tools:1'
pages env XDG_CACHE_HOME="$PWD/cache" 'my tools:1/far' run --
cmp cache/far/*.so "$BUILT/libfar_preload.so"
