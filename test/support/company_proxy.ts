// A proxy that wants a login, in any world. It answers a plain request with its body's digest, and echoes a tunnel.

import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { CHALLENGE, isRightAnswer } from "./ntlm.ts";
import { digest } from "./peer.ts";

export const BASIC = 'Basic realm="a, NTLM b", charset="UTF-8"';
export const DIGEST = 'Digest realm="corp", qop="auth", algorithm=SHA-256, nonce="NONCE"';

const sha256 = (...parts) => createHash("sha256").update(parts.join(":")).digest("hex");

async function bodyOf(peer, head) {
  if (!/^Transfer-Encoding: chunked/im.test(head)) {
    const length = Number(/^Content-Length: (\d+)/im.exec(head)?.[1] ?? 0);
    const body = await peer.bytes(length);
    return body.length === length ? body : undefined;
  }
  const chunks = [];
  for (let size; (size = parseInt(await peer.through("\r\n"), 16)) >= 0;) {
    chunks.push((await peer.bytes(size + 2)).subarray(0, size));
    if (size === 0) return Buffer.concat(chunks);
  }
}

/**
 * Targets with "open" need no login, with "forbidden" get 407 in spite of one, with "blocked" get 403 after the check,
 * and with ":22" get 403 before it. `manner` may have:
 * - `readsFirst`: it reads a body before it answers. `forgets`: a login lasts for one request.
 * - `pageForHead`: a challenge to HEAD has content. `frees`: a method that needs no login.
 * - `refusal`: its answer to a wrong password, or "" to hang up. `nonceUses`: how often a nonce may be used.
 * - `beforeAnswer`: is awaited after each check.
 */
export async function companyProxy(world, { offers = "NTLM", password = "right", manner = {}, ...place } = {}) {
  const state = { password, offers, failedLogins: 0, heads: [], carried: [], checks: [] };
  const nonces = new Map();
  const offered = (more = "") => {
    nonces.set(`n${nonces.size}`, 0);
    return state.offers.replace('"NONCE"', `"n${nonces.size - 1}"${more}`);
  };

  /** Gives a challenge that continues the login, or whether the password is right. */
  function check(scheme, text, connection, [method, uri]) {
    const token = Buffer.from(text, "base64");
    if (scheme === "NTLM" && token[8] === 1) return connection.first = token, `NTLM ${CHALLENGE.toString("base64")}`;
    if (scheme === "NTLM") {
      return Boolean(connection.first) && isRightAnswer({ ...connection, answer: token }, state.password);
    }
    if (scheme === "Negotiate" && String(token) === "hello") {
      return connection.first = token, `Negotiate ${btoa("go on")}`;
    }
    if (scheme !== "Digest") return String(token).endsWith(`:${state.password}`);
    const said = Object.fromEntries([...text.matchAll(/(\w+)="?([^",]*)/g)].map(([, name, value]) => [name, value]));
    const key = sha256(said.username, "corp", state.password);
    if (said.response !== sha256(key, said.nonce, said.nc, said.cnonce, "auth", sha256(method, uri))) return false;
    const uses = nonces.get(said.nonce) + 1;
    nonces.set(said.nonce, uses);
    return parseInt(said.nc, 16) === uses && uses <= (manner.nonceUses ?? Infinity) || offered(", stale=true");
  }

  async function serve(peer) {
    const connection = {};
    for (let head; (head = await peer.head());) {
      state.heads.push(head);
      const [method, uri] = head.split(" ");
      const [, scheme, text = ""] = /^Proxy-Authorization: (\w+) (.*)\r/m.exec(head) ?? [];
      let body = manner.readsFirst && await bodyOf(peer, head);
      const refuse = async (status, field = "") => {
        await peer.send(`HTTP/1.1 ${status} No\r\n${field}\r\nYou sent ${text}`);
        await peer.text().then(() => peer.end());
      };
      if (uri.endsWith(":22")) return refuse(403);
      if (!uri.includes("open") && method !== manner.frees) {
        const result = scheme && state.offers.includes(scheme)
          ? check(scheme, text, connection, [method, uri])
          : undefined;
        if (typeof result === "boolean") state.checks.push({ isRight: result, at: performance.now() });
        if (result === false) state.failedLogins++;
        await manner.beforeAnswer?.(uri);
        if (typeof result === "string") {
          const page = method !== "HEAD" || manner.pageForHead ? "page" : "";
          await peer.send(`HTTP/1.1 407 Log in\r\nProxy-Authenticate: ${result}\r\nContent-Length: 4\r\n\r\n${page}`);
          if (!body && !await bodyOf(peer, head)) break;
          continue;
        }
        if (result === false && manner.refusal === "") return peer.end();
        if (result === false && manner.refusal) return refuse(manner.refusal, `WWW-Authenticate: ${state.offers}\r\n`);
        if (!(result ?? connection.isLoggedIn) || uri.includes("forbidden")) {
          return refuse(407, `Proxy-Authenticate: ${offered()}\r\n`);
        }
        if (uri.includes("blocked")) return refuse(403);
        connection.isLoggedIn ||= /NTLM|Negotiate/.test(scheme) && !manner.forgets;
      }
      if (method === "CONNECT") return peer.send("HTTP/1.1 200 OK\r\n\r\n").then(() => peer.echo());
      if (/^Expect: 100/im.test(head)) peer.send("HTTP/1.1 100 Continue\r\n\r\n");
      if (!(body ||= await bodyOf(peer, head))) break;
      if (!head.includes("only-if-cached")) state.carried.push(`${method} ${digest(body)}`);
      peer.send(`HTTP/1.1 ${head.includes("only-if-cached") ? 504 : 200} OK\r\nContent-Length: 0\r\n\r\n`);
    }
    peer.end();
  }
  const origin = await world.origin({ serve, ...place });
  return Object.assign(state, origin, { as: (login) => `http://${login}@${origin.target}` });
}
