import { runtime } from "../../../../adapters/current.ts";
import { ignore } from "../../../../core/errors.ts";
import { Channel } from "../../../../core/io/channel.ts";
import { parseAddress } from "../../../../core/policy/address.ts";
import { listenOn } from "../../../../library/serve.ts";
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
  #control: Channel | undefined;
  #open = 0;
  #count = 0;

  async listen(ports: readonly number[]): Promise<void> {
    const address = parseAddress("127.0.0.1")!;
    for (const port of new Set(ports)) {
      await listenOn(runtime, { address, port }, (socket) => this.#serve(new Channel(socket), port));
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

  async #serve(client: Channel, port: number): Promise<void> {
    if (!this.#control || this.#open === MAX_CONNECTIONS) return client.close(true);
    const connection = ++this.#count;
    this.#open++;
    const joined = new Promise<Channel | undefined>((resolve) => this.#waiting.set(connection, resolve));
    const timer = setTimeout(this.#waiting.get(connection)!, ANSWER_TIMEOUT_MS);
    // A helper that does not read is sent no more.
    await send(this.#control, { connection, port });
    const inside = await joined;
    clearTimeout(timer);
    this.#waiting.delete(connection);
    if (inside) await join(client, inside).catch(ignore);
    client.close(true);
    this.#open--;
  }
}
