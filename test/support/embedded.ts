// The ways in which an application can hand its connections to `createProxy`. Each starts a proxy as `serveOn` does.

import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { socketHandlers } from "../../bun.ts";
import { createProxy } from "../../mod.ts";

const embedding = (listen) => async (_, { listen: _port, ...options }) => {
  const proxy = createProxy(options);
  const { port, stop } = await listen(proxy);
  const close = (options) => (stop(), proxy.close(options));
  return { ...proxy, close, port, url: `http://127.0.0.1:${port}` };
};

async function onLoopback(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { port: server.address().port, stop: () => server.close() };
}

export const byNetSocket = embedding((proxy) => onLoopback(net.createServer((socket) => proxy.handle(socket))));

export const byAttach = embedding((proxy) => {
  const server = http.createServer((_, response) => response.end("the application"));
  proxy.attach(server);
  return onLoopback(server);
});

export const byDenoConn = embedding((proxy) => {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  let isOpen = true;
  (async () => {
    while (isOpen) await listener.accept().then((conn) => void proxy.handle(conn), () => {});
  })();
  return { port: listener.addr.port, stop: () => isOpen && (isOpen = false, listener.close()) };
});

export const byBunHandlers = embedding((proxy) => {
  const listener = Bun.listen({ hostname: "127.0.0.1", port: 0, allowHalfOpen: true, socket: socketHandlers(proxy) });
  return { port: listener.port, stop: () => listener.stop() };
});
