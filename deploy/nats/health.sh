#!/bin/sh
# Usage: health.sh URL PID_FILE NOTE_FILE
# After one failed write, as on a full disk, NATS refuses that stream's messages until it is
# restarted, and Docker restarts only a container that has ended. So this ends a server that was
# well and now answers twice running that it is not. Once is not enough: NATS answers so for as long
# as it takes to create a stream.
answer=$(wget -S -O /dev/null -T 3 "$1" 2>&1) && { touch "$3"; rm -f "$3.not"; exit 0; }
case $answer in
    *" 503 "*)
        [ "$3" -nt "$2" ] && [ -e "$3.not" ] && kill "$(cat "$2")"
        touch "$3.not"
        ;;
esac
exit 1
