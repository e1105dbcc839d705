// http2.mjs down|setup PROXY_PORT ORIGIN_PORT STREAMS SECONDS: as tunnel-load does, over one HTTP/2 connection.

import http2 from "node:http2";
import process from "node:process";

const [mode, proxyPort, originPort, streams, seconds] = process.argv.slice(2);
const session = http2.connect(`http://127.0.0.1:${proxyPort}`, {
  settings: { initialWindowSize: 2 ** 22 },
  maxSessionMemory: 1000,
});
session.on("connect", () => session.setLocalWindowSize(2 ** 26));
const counts = { done: 0, errors: 0 };

function open() {
  const stream = session.request({ ":method": "CONNECT", ":authority": `127.0.0.1:${originPort}` });
  stream.on("error", () => counts.errors++);
  if (mode === "down") return stream.on("data", ({ length }) => counts.done += length);
  stream.on("close", open).once("data", () => (counts.done++, stream.end())).write(new Uint8Array(64));
}

for (let i = 0; i < Number(streams); i++) open();
setTimeout(() => {
  console.log(JSON.stringify({ ...counts, perSecond: counts.done / seconds }));
  process.exit();
}, seconds * 1000);
