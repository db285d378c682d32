#!/usr/bin/env bash
# shellcheck source=tests/install/common.sh
source "$CHECKOUT/tests/install/common.sh"
unshare_mounts

package=$("$CHECKOUT/scripts/deb" .)
cp "$CHECKOUT/tests/install/user.c" .

# The real dpkg on the real system, but what it writes lands in memory.
mkdir layers
mount -t tmpfs none layers
for top in etc usr var/lib/dpkg var/cache var/log; do
  mkdir -p "layers/$top"/{upper,work}
  mount -t overlay -o "lowerdir=/$top,upperdir=layers/$top/upper,workdir=layers/$top/work" none "/$top"
done
mount -t tmpfs none "$CHECKOUT"
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
dpkg --no-triggers --path-include '/usr/share/*' --install "$package"

pages far run --
pages as_nobody far run --
far doctor | grep /usr/lib/far/libfar_preload.so

read -ra flags < <(pkg-config --cflags --libs far)
cc user.c "${flags[@]}" -o shared
read -ra flags < <(pkg-config --cflags --libs --static far)
cc user.c "${flags[@]/#-lfar/-l:libfar.a}" -o static
for user in shared static; do [[ $(FAR_LOCAL=4M "./$user") == right ]]; done

zgrep -F 'trace\-ring' /usr/share/man/man1/far-run.1.gz
# shellcheck disable=SC2016
completed=$(bash -c 'source /usr/share/bash-completion/completions/far
  COMP_WORDS=(far doc) COMP_CWORD=1; _far far doc far; echo "${COMPREPLY[@]}"')
[[ $completed == doctor ]]

[[ -z $(systemd-analyze verify --man=no far-serve.service 2>&1) ]]
# The unit's own command line, with less memory and a network of its own.
sed -i 's/25%/1M/' /etc/default/far-serve
start=$(sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/far-serve.service)
unshare --net bash -ec "ip link set lo up; source /etc/default/far-serve
  setpriv --reuid 65534 $start &
  trap 'kill \$!' EXIT
  for _ in {1..300}; do far status tcp://127.0.0.1:7400 && exit; sleep 0.1; done; exit 1"

dpkg --no-triggers --purge far
[[ ! -e /usr/bin/far && ! -e /usr/lib/far && ! -e /etc/default/far-serve ]]
