// Calls the helper. Nothing that it says or hands out is trusted: every connection still meets the rules.

import type { ChildProcess } from "node:child_process";
import dgram from "node:dgram";
import net from "node:net";
import { runtime } from "../../../adapters/current.ts";
import type { Listener, OnSocket } from "../../../adapters/runtime.ts";
import { ignore } from "../../../core/errors.ts";
import type { Socket } from "../../../core/network.ts";
import type { Endpoint } from "../../system/tcp_table.ts";
import { type HelperCalls, RECEIPT, type Reply } from "../helper_protocol.ts";

/** For the helper to start, and for each call but `run`. */
const TIMEOUT_MS = 30_000;

interface Waiting {
  /** Takes the socket that was asked for. Gives false for any other. */
  take?(handle: unknown): boolean;
  settle(reply: Omit<Reply, "id">): void;
}

export class HelperLink {
  readonly #process: ChildProcess;
  readonly #waiting = new Map<number, Waiting>();
  #calls = 0;
  #hasEnded = false;
  /** Rejects if the sandbox could not be made. */
  readonly started: Promise<unknown> = this.#reply(0, TIMEOUT_MS);
  readonly ended: Promise<void>;

  constructor(process: ChildProcess) {
    this.#process = process.on("message", (reply, handle) => this.#receive(Object(reply), handle));
    this.ended = new Promise((resolve) => process.on("error", resolve).on("exit", resolve)).then(() => {
      this.#hasEnded = true;
      for (const { settle } of this.#waiting.values()) settle({ error: "the helper has ended" });
    });
  }

  ask<Name extends keyof HelperCalls>(
    name: Name,
    detail: Parameters<HelperCalls[Name]>[0],
    take?: Waiting["take"],
  ): Promise<ReturnType<HelperCalls[Name]>> {
    if (this.#hasEnded) return Promise.reject(new Error("the helper has ended"));
    const id = ++this.#calls;
    this.#process.send({ id, name, detail }, ignore);
    return this.#reply(id, name === "run" ? undefined : TIMEOUT_MS, take) as Promise<ReturnType<HelperCalls[Name]>>;
  }

  listen(endpoint: Endpoint, onSocket: OnSocket): Promise<Pick<Listener, "close">> {
    return this.#socket("listen", endpoint, (server) => {
      if (!(server instanceof net.Server)) return undefined;
      runtime.acceptOn(server.on("error", ignore), onSocket);
      return { close: () => void server.close() };
    });
  }

  bindUdp(endpoint: Endpoint): Promise<dgram.Socket> {
    return this.#socket(
      "bindUdp",
      endpoint,
      (udp) => udp instanceof dgram.Socket ? udp.on("error", ignore) : undefined,
    );
  }

  connect(endpoint: Endpoint): Promise<Socket> {
    return this.#socket("connect", endpoint, (socket) => {
      if (!(socket instanceof net.Socket)) return undefined;
      socket.allowHalfOpen = true;
      return runtime.takeOver(socket.setNoDelay());
    });
  }

  /** Ends the sandbox, and all that runs in it. */
  end(): Promise<void> {
    this.#process.kill("SIGKILL");
    return this.ended;
  }

  async #socket<T>(
    name: "listen" | "bindUdp" | "connect",
    endpoint: Endpoint,
    wrap: (handle: unknown) => T | undefined,
  ): Promise<T> {
    let socket: T | undefined;
    await this.ask(name, endpoint, (handle) => socket === undefined && (socket = wrap(handle)) !== undefined);
    if (socket === undefined) throw new Error("the helper gave no socket");
    return socket;
  }

  #reply(id: number, timeoutMs: number | undefined, take?: Waiting["take"]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const timer = timeoutMs && setTimeout(() => settle({ error: "the helper did not answer" }), timeoutMs);
      const settle: Waiting["settle"] = ({ result, error, code }) => {
        clearTimeout(timer);
        this.#waiting.delete(id);
        if (error === undefined) resolve(result);
        else reject(Object.assign(new Error(String(error)), { code }));
      };
      this.#waiting.set(id, { take, settle });
    });
  }

  #receive(reply: Reply, handle: unknown): void {
    this.#process.send(RECEIPT, ignore);
    const waiting = this.#waiting.get(reply.id);
    if (!handle) return waiting?.settle(reply);
    if (waiting?.take?.(handle)) return;
    if (handle instanceof net.Socket) handle.destroy();
    else (handle as { close(): void }).close();
  }
}
