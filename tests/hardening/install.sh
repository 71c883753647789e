#!/bin/bash
# Installs, upgrades and purges the package $1 with dpkg, on overlays whose changes go to the empty
# directory $2 and with a stand-in for systemctl. Prints what the service is asked to do.
set -euo pipefail
[[ ${3-} == inside ]] || exec unshare --net --mount bash "$0" "$1" "$2" inside
package=$1 scratch=$2

mount -t tmpfs tmpfs "$scratch"
for name in etc usr var; do
    mkdir "$scratch/$name" "$scratch/$name.work"
    mount -t overlay -o "lowerdir=/$name,upperdir=$scratch/$name,workdir=$scratch/$name.work" \
        overlay "/$name"
done
mount -t tmpfs tmpfs /run
mkdir -p /run/systemd/system
# Indexing all manual pages takes long.
rm -f /usr/sbin/policy-rc.d /usr/bin/systemctl /var/lib/man-db/auto-update
cat >/usr/bin/systemctl <<'EOF'
#!/bin/sh
case " $* " in
*" is-enabled "*) echo enabled ;;
*" is-active "*) test -e /run/main-pid ;;
*" show "*) cat /run/main-pid ;;
*" start "*) echo start >>/run/asked; echo 100 >/run/main-pid ;;
*" kill "*) echo "$*" >>/run/asked; echo 101 >/run/main-pid ;;
*" stop "* | *" restart "*) echo stop >>/run/asked; rm /run/main-pid ;;
esac
EOF
chmod +x /usr/bin/systemctl

step() {
    : >/run/asked
    dpkg --force-unsafe-io "${@:2}" >&2
    echo "$1: [$(cat /run/asked)]"
}

forbidden() {
    printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
    chmod +x /usr/sbin/policy-rc.d
    step "$@"
    rm /usr/sbin/policy-rc.d
}

forbidden "forbidden install" --install "$package"
stat -c '%n %U %a' /var/lib/mcrelay
step install --install "$package"
echo "# edited" >>/etc/mcrelay/mcrelay.toml
forbidden "forbidden upgrade" --install "$package"
step upgrade --install "$package"
step remove --remove mcrelay
tail -1 /etc/mcrelay/mcrelay.toml
test -d /var/lib/mcrelay
step purge --purge mcrelay
test ! -e /var/lib/mcrelay -a ! -e /etc/mcrelay
