# Runs a command in a view of the file system that has the task's absolute mounts. It is started in
# a new mount namespace. Usage: mounts.sh ROOT PLAN UID GID COMMAND...
set -e
root=$1 plan=$2 uid=$3 gid=$4
shift 4
tools=/usr/sbin:/usr/bin:/sbin:/bin

PATH=$tools mount -n --bind "$root" "$root"
while IFS= read -r -d '' source && IFS= read -r -d '' target; do
  [ ! -e "$source" ] || PATH=$tools mount -n --rbind "$source" "$root$target"
done <"$plan"
cd "$root"
PATH=$tools pivot_root . .skylift-host
PATH=$tools umount -n -l /.skylift-host
cd /

# Mounting took the role of root in a user namespace. Another one gives the user's own id back.
unshare=$(PATH=$tools type -P unshare || true)
if [ "$uid" != 0 ] && PATH=$tools "$unshare" --map-user="$uid" --map-group="$gid" true 2>/dev/null; then
  exec "$unshare" --map-user="$uid" --map-group="$gid" "$@"
fi
exec "$@"
