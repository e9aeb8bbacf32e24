// Live readings over the WebSocket. It reconnects for as long as the page is open.
import { query, storedKey } from "./api.js";
import { h, show } from "./dom.js";
import { status } from "./parts.js";

const MAX_RETRY_MS = 5000;

/** Calls back with each of the point's readings that is newer than the last. Returns the connection's badge. */
export function follow(page, point, onReading) {
  const badge = h("span.live", { role: "status" }, status("idle", "Connecting"));
  let socket,
    newest = 0,
    retryMs = 500;

  function receive({ type, reading, detail }) {
    if (type === "ready") {
      retryMs = 500;
      show(badge, status("good", "Live"));
    } else if (type === "error") {
      badge.title = detail;
    } else if (reading && Date.parse(reading.end) >= newest) {
      newest = Date.parse(reading.end);
      onReading(reading);
    }
  }

  function connect() {
    if (page.signal.aborted) return;
    const url = new URL(`api/v1/live${query({ point })}`, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    socket = new WebSocket(url);
    socket.onopen = () => {
      if (page.signal.aborted) socket.close();
      else if (storedKey()) socket.send(JSON.stringify({ key: storedKey() }));
    };
    socket.onmessage = (event) => receive(JSON.parse(event.data));
    socket.onclose = () => {
      show(badge, status("bad", "Reconnecting"));
      setTimeout(connect, (retryMs = Math.min(2 * retryMs, MAX_RETRY_MS)));
    };
  }

  page.signal.addEventListener("abort", () => socket.readyState === WebSocket.OPEN && socket.close());
  connect();
  return badge;
}
