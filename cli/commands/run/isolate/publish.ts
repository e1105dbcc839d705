import { runtime } from "../../../../adapters/current.ts";
import { ignore } from "../../../../core/errors.ts";
import { Channel } from "../../../../core/io/channel.ts";
import { parseAddress } from "../../../../core/policy/address.ts";
import { listenOn } from "../../../../library/serve.ts";
import { flush } from "../flush.ts";
import { join } from "./join.ts";
import { LinkSocket, send } from "./link.ts";

const MAX_CONNECTIONS = 1024;
const ANSWER_TIMEOUT_MS = 10_000;

/**
 * Host ports that lead to servers inside. The helper is asked to come and fetch each connection: the host never
 * connects to anything that the command could have put there.
 */
export class Published {
  readonly #waiting = new Map<number, (inside?: Channel) => void>();
  /** Each client, and the end of its connection. */
  readonly #open = new Map<Channel, Promise<void>>();
  #control: Channel | undefined;
  #count = 0;

  async listen(ports: readonly number[]): Promise<void> {
    const address = parseAddress("127.0.0.1")!;
    for (const port of new Set(ports)) {
      await listenOn(runtime, { address, port }, (socket) => this.#accept(new Channel(socket), port));
    }
  }

  open(control: Channel): void {
    this.#control = control;
  }

  join(connection: number, link: Channel): void {
    const onJoined = this.#waiting.get(connection);
    this.#waiting.delete(connection);
    if (onJoined) onJoined(new Channel(new LinkSocket(link)));
    else link.close();
  }

  /** Lets clients take what the command sent before it ended, and resets those that have not had all of it. */
  async close(): Promise<void> {
    this.#control = undefined;
    for (const giveUp of this.#waiting.values()) giveUp();
    await flush(Promise.all(this.#open.values()), () => [...this.#open.keys()].some(({ isWriting }) => isWriting));
    for (const client of this.#open.keys()) client.close(true);
  }

  #accept(client: Channel, port: number): void {
    if (!this.#control || this.#open.size === MAX_CONNECTIONS) return client.close(true);
    this.#open.set(client, this.#serve(client, { port, control: this.#control }));
  }

  async #serve(client: Channel, { port, control }: { port: number; control: Channel }): Promise<void> {
    const connection = ++this.#count;
    const joined = new Promise<Channel | undefined>((resolve) => this.#waiting.set(connection, resolve));
    const timer = setTimeout(this.#waiting.get(connection)!, ANSWER_TIMEOUT_MS);
    // A helper that does not read is sent no more.
    await send(control, { connection, port });
    const inside = await joined;
    clearTimeout(timer);
    this.#waiting.delete(connection);
    if (inside) await join(client, inside).catch(ignore);
    client.close(true);
    this.#open.delete(client);
  }
}
