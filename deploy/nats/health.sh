#!/bin/sh
# Usage: health.sh URL PID_FILE NOTE_FILE
# After one failed write, as on a full disk, NATS refuses that stream's messages until it is restarted, and Docker
# restarts only a container that has ended. So this ends a server that was well and now answers that it is not.
answer=$(wget -S -O /dev/null -T 3 "$1" 2>&1) && { touch "$3"; exit 0; }
case $answer in
    *" 503 "*) [ "$3" -nt "$2" ] && kill "$(cat "$2")" ;;
esac
exit 1
