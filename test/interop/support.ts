import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, existsSync, mkdirSync, readFileSync, statSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import process from "node:process";
import { chromium } from "playwright-core";
import { ROOT } from "../../scripts/runtimes.ts";
import { ca, server } from "../support/certificates.ts";
import { accepting, folder, LOOPBACK_FLAGS, serving, start } from "../support/processes.ts";
import { freePort, listening } from "../support/sockets.ts";

export const PAGE = "hello from the origin";

export const shellWords = (words) => words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(" ");

/** A command that sends one datagram. `nc -uw0` would not do: it ends without sending if its input comes late. */
export function sendDatagram(host, port, bytes) {
  const socket = "socket.socket(type=socket.SOCK_DGRAM)";
  return `/usr/bin/python3 -c 'import socket; ${socket}.sendto(bytes([${[...bytes]}]), ("${host}", ${port}))'`;
}

/** Any user may connect to it. `heard` gains an entry for each connection. */
export async function unixServer(t, path) {
  const heard = [];
  const server = net.createServer((socket) => heard.push(socket.on("error", () => {}).end()));
  await new Promise((resolve) => server.listen({ path, writableAll: true }, resolve));
  t.defer(() => server.close());
  return { server, heard };
}

/** The start of a command that sees the file `hosts` as /etc/hosts. */
export const withHosts = (hosts) => ["bwrap", "--dev-bind", "/", "/", "--ro-bind", hosts, "/etc/hosts"];

/** An HTTP and an HTTPS site on loopback, with a WebSocket that says one word, and files from `root` if given. */
export async function site(t, root) {
  const respond = (request, response) => {
    const path = root && root + request.url.split("?")[0];
    if (!path) return response.setHeader("Content-Type", "text/html").end(PAGE);
    if (existsSync(path) && statSync(path).isFile()) response.end(readFileSync(path));
    else response.writeHead(404).end();
  };
  const upgrade = ({ headers }, socket) => {
    const accept = createHash("sha1").update(`${headers["sec-websocket-key"]}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
      .digest("base64");
    socket.write(
      `HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`,
    );
    socket.resume().on("end", () => socket.end()).write("\x81\x04live", "latin1");
  };
  const plainPort = await listening(t, http.createServer(respond).on("upgrade", upgrade));
  const port = await listening(t, https.createServer(server, respond).on("upgrade", upgrade));
  const files = folder(t, { "ca.pem": ca.cert, "cert.pem": server.cert, "key.pem": server.key });
  return {
    port,
    plainPort,
    files,
    caFile: `${files.path}/ca.pem`,
    tlsFlags: ["--tls-cert", `${files.path}/cert.pem`, "--tls-key", `${files.path}/key.pem`],
    // A client that went round the proxy would find "localhost" in the hosts file, and never ask a DNS server.
    url: `https://localhost:${port}/`,
    plainUrl: `http://localhost:${plainPort}/`,
  };
}

export function proxyWith(t, ...flags) {
  return serving(t, [...LOOPBACK_FLAGS, ...flags]);
}

/** Proves that traffic really crossed the proxy: many clients bypass one for loopback. */
export function crossed(proxy, port, more = {}) {
  return proxy.record((record) =>
    record.port === port && record.bytesDown > 0 && Object.entries(more).every(([key, value]) => record[key] === value)
  );
}

export function withLogin(url, login = "ann:p%40ss") {
  return url.replace("//", `//${login}@`);
}

/** Starts a server that has to be told its port. `command` is given that, and a way to write its config. */
export async function daemon(t, command) {
  const port = await freePort();
  const files = folder(t);
  chmodSync(files.path, 0o777);
  const running = start(t, command(port, files));
  await Promise.race([accepting(t, port), running.says(/$never/)]);
  return { ...running, port, files };
}

export function squid(t, extraLines = "") {
  const base = readFileSync(`${ROOT}bench/peers/squid.conf`, "utf8");
  return daemon(
    t,
    (port, { write }) => ["squid", "-N", "-f", write("squid.conf", base.replace("@PORT@", port) + extraLines)],
  );
}

/** Lets the present user in with `key`. */
export async function sshServer(t) {
  const { path } = folder(t);
  for (const key of ["host", "user"]) {
    execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", `${path}/${key}`]);
  }
  if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
  const settings = [
    "ListenAddress=127.0.0.1",
    `AuthorizedKeysFile=${path}/user.pub`,
    "StrictModes=no",
    "PidFile=none",
    "UsePAM=yes",
  ];
  const common = [
    onPath("sshd"),
    "-De",
    "-f",
    "/dev/null",
    "-h",
    `${path}/host`,
    ...settings.map((line) => `-o${line}`),
  ];
  const { port } = await daemon(t, (port) => [...common, "-p", String(port)]);
  return { port, key: `${path}/user` };
}

export function onPath(program) {
  const found = process.env.PATH.split(":").map((directory) => `${directory}/${program}`).find((path) =>
    existsSync(path)
  );
  if (!found) throw new Error(`${program} is not on the PATH`);
  return found;
}

/** With these, Chromium resolves no name itself, and makes no requests of its own. */
export const BROWSER_FLAGS = [
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--disable-quic",
  "--no-first-run",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

export async function browserPage(t, proxy, flags = []) {
  const browser = await chromium.launch({
    executablePath: onPath("chromium"),
    proxy: proxy && { server: proxy.url, bypass: "<-loopback>" },
    args: [...BROWSER_FLAGS, ...flags],
  });
  t.defer(() => browser.close());
  return browser.newPage({ ignoreHTTPSErrors: true, viewport: { width: 1150, height: 720 } });
}
