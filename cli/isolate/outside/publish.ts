import { runtime } from "../../../adapters/current.ts";
import { ignore } from "../../../core/errors.ts";
import { Channel } from "../../../core/io/channel.ts";
import { relayAlone } from "../../../core/io/relay.ts";
import { parseAddress } from "../../../core/policy/address.ts";
import { listenOn } from "../../../library/serve.ts";
import { flush } from "../../output/flush.ts";
import type { HelperLink } from "./helper_link.ts";

const MAX_CONNECTIONS = 1024;
/** The server inside has timeouts of its own. */
const NO_TIMEOUTS = { idleTimeout: 0, halfCloseTimeout: 0 };

/** Host ports that lead to servers inside. No socket of the host goes in: it could be connected anew, to anywhere. */
export class Published {
  readonly #open = new Set<Channel>();
  #helper: HelperLink | undefined;

  async listen(ports: readonly number[]): Promise<void> {
    const address = parseAddress("127.0.0.1")!;
    for (const port of new Set(ports)) {
      await listenOn(runtime, { address, port }, (socket) => this.#accept(new Channel(socket), port));
    }
  }

  open(helper: HelperLink): void {
    this.#helper = helper;
  }

  /** Lets clients take what the command sent before it ended, and resets those that have not had all of it. */
  async close(isImpatient: () => boolean): Promise<void> {
    this.#helper = undefined;
    const isHeldUp = (): boolean => [...this.#open].some(({ isWriting }) => isWriting);
    await flush({ isOver: () => this.#open.size === 0, isHeldUp, isImpatient });
    for (const client of this.#open) client.close(true);
  }

  #accept(client: Channel, port: number): void {
    const helper = this.#helper;
    if (!helper || this.#open.size === MAX_CONNECTIONS) return client.close(true);
    this.#open.add(client);
    helper.connect({ address: "127.0.0.1", port }).catch(() => helper.connect({ address: "::1", port }))
      .then((socket) => relayAlone(client, new Channel(socket), NO_TIMEOUTS)).catch(ignore).then(() => {
        client.close(true);
        this.#open.delete(client);
      });
  }
}
