// A relay with no parser, policy, timeout or record, on each runtime's own sockets: the most that the runtime can do.

import { Buffer } from "node:buffer";
import net from "node:net";
import process from "node:process";

const HOST = "127.0.0.1";
const PORT = Number(process.argv[2]);
const OK = Buffer.from("HTTP/1.1 200 OK\r\n\r\n");
const decoder = new TextDecoder();
const portIn = (head) => Number(/:(\d+)/.exec(decoder.decode(head))[1]);
const ignore = () => {};

function onNode() {
  net.createServer({ noDelay: true }, (client) => {
    client.on("error", ignore).once("data", (head) => {
      const origin = net.connect({ host: HOST, port: portIn(head), noDelay: true }, () => client.write(OK));
      for (const [from, to] of [[client, origin], [origin, client]]) {
        from.on("data", (chunk) => to.write(chunk)).on("error", ignore).on("end", () => to.destroy());
      }
    });
  }).listen(PORT, HOST);
}

async function onDeno() {
  async function carry(from, to, buffer) {
    for (let length; (length = await from.read(buffer));) await to.write(buffer.subarray(0, length));
  }
  async function tunnel(client) {
    using _client = client;
    const buffer = new Uint8Array(512);
    if (!await client.read(buffer)) return;
    using origin = await Deno.connect({ hostname: HOST, port: portIn(buffer) });
    for (const conn of [client, origin]) conn.setNoDelay(true);
    await client.write(OK);
    await Promise.race([carry(client, origin, buffer), carry(origin, client, new Uint8Array(512))]);
  }
  const listener = Deno.listen({ hostname: HOST, port: PORT });
  while (true) await listener.accept().then((client) => void tunnel(client).catch(ignore), ignore);
}

function onBun() {
  const close = (socket) => socket.data?.close();
  const relay = { data: (socket, chunk) => void socket.data.write(chunk), close, error: ignore };
  const open = (origin) => {
    origin.data.data = origin;
    origin.data.write(OK);
  };
  const toOrigin = { ...relay, open };
  function data(client, chunk) {
    if (client.data) client.data.write(chunk);
    else Bun.connect({ hostname: HOST, port: portIn(chunk), data: client, socket: toOrigin }).catch(ignore);
  }
  Bun.listen({ hostname: HOST, port: PORT, socket: { ...relay, data } });
}

("Deno" in globalThis ? onDeno : "Bun" in globalThis ? onBun : onNode)();
