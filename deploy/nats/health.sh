#!/bin/sh
# Usage: health.sh URL PID_FILE NOTE_FILE
# After one failed write, as on a full disk, NATS refuses that stream's messages until it is
# restarted, and Docker restarts only a container that has ended. So this ends a server that twice
# running reports a failed write, or any other fault of its own after it was well. Once is not
# enough: NATS reports a fault for as long as it takes to create a stream.
address=${1#http://}
address=${address%%/*}
# Not wget: BusyBox's drops the text of an error, and asks a proxy even for this address.
answer=$(printf 'GET /healthz?details=true HTTP/1.0\r\n\r\n' | nc -w 3 "${address%:*}" "${address#*:}")
case $answer in
    *'"status":"ok"'*) touch "$3"; rm -f "$3.not"; exit 0 ;;
    *"write error"* | *"not enabled"*) ;;
    # A cluster's node that waits for the others needs no restart.
    *"meta leader"* | *"still recovering"* | *"catching up"* | *"node unhealthy"*) rm -f "$3.not"; exit 1 ;;
    *'"error"'*) [ "$3" -nt "$2" ] || exit 1 ;;
    *) exit 1 ;;
esac
echo "$answer" | tail -n 1
[ -e "$3.not" ] && kill "$(cat "$2")"
touch "$3.not"
exit 1
