#!/usr/bin/env bash
# What the scripts of tests/tests/install.rs share. Each starts in a directory of its own.

# Runs the calling script again with mounts of its own, so that it changes nothing of the machine.
unshare_mounts() {
  [[ -v HAS_OWN_MOUNTS ]] || HAS_OWN_MOUNTS=1 exec unshare --mount bash -eux -o pipefail "$0"
}

as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups env "$@"; }

# pages COMMAND...: checks that ./load pages, and gets the right answer, when COMMAND launches it.
pages() {
  local sum
  sum=$(FAR_LOCAL=4M FAR_STATS=1 "$@" "$PWD/load" scan 16 2>stderr) || cat stderr
  [[ $sum == "$(./load scan 16)" ]]
  grep -E 'pages in +[1-9][0-9]{3}' stderr
}
