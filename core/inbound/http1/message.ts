import { Body, bodyWriter, type ContentSink } from "../../http/body.ts";
import { badResponse, type Field, STRICT } from "../../http/field_line.ts";
import { type Framing, framingFields } from "../../http/framing.ts";
import { fieldList, fieldValue, formatHead, type Version } from "../../http/head.ts";
import type { Message, Reply } from "../../http/message.ts";
import { connectionOptions, type ProxyRequest } from "../../http/request.ts";
import { connectionFields } from "../../http/rewrite.ts";
import { type Channel, DONE } from "../../io/channel.ts";
import { watchClient } from "../../pipeline/admitted.ts";
import { concat } from "../../text.ts";
import type { Connection } from "../connection.ts";

/** A plain request on an HTTP/1 connection (RFC 9112). */
export class Http1Message implements Message {
  readonly method: string;
  readonly path: string;
  readonly version: Version;
  readonly fields: readonly Field[];
  readonly framing: Framing;
  readonly content: Body;
  readonly upgrade?: string;
  readonly isLast: boolean;
  readonly #client: Channel;
  readonly #connection: Connection;
  #awaitsContinue: boolean;
  #saidKeepAlive = false;
  /** How far the final reply has got. */
  progress: "begun" | "answered" | undefined;

  constructor(connection: Connection, { head, path = "", framing }: ProxyRequest) {
    const client = connection.channel;
    const options = connectionOptions(head);
    this.method = head.method;
    this.path = path;
    this.version = head.version;
    this.fields = head.fields;
    this.framing = framing;
    this.content = new Body(client, framing, STRICT);
    const mayUpgrade = head.version === "1.1" && framing === 0 && options.includes("upgrade");
    this.upgrade = mayUpgrade && fieldValue(head.fields, "upgrade") || undefined;
    // After a declined upgrade, bytes that the client sent ahead must not be read as a request (RFC 9931).
    this.isLast = head.version === "1.0" || options.includes("close") || options.includes("upgrade");
    this.#client = client;
    this.#connection = connection;
    this.#awaitsContinue = fieldList(head.fields, "expect").includes("100-continue");
  }

  get mayBeFollowed(): boolean {
    return this.progress === "answered" && this.#saidKeepAlive && this.content.isRead;
  }

  watch(onFin: () => void): void {
    watchClient(this.#connection, onFin);
  }

  async inform(reply: Reply): Promise<void> {
    if (this.version === "1.0") return;
    if (reply.status === 100) this.#awaitsContinue = false;
    if (reply.status === 101) this.progress = "begun";
    await this.#client.write(formatReply(reply, connectionFields(undefined, reply.upgrade)));
  }

  respond(reply: Reply): Promise<ContentSink> {
    const framing = reply.hasKnownEnd ? 0 : this.version === "1.1" ? "chunked" : "close";
    if (framing === "close" && reply.codings.length > 0) {
      throw badResponse("has a transfer coding, which HTTP/1.0 lacks");
    }
    const expectsRest = this.content.isRead || !this.#awaitsContinue && wantsRestOfUpload(reply);
    this.#saidKeepAlive = expectsRest && !this.isLast && !this.#connection.state.isDraining;
    this.progress = "begun";
    // Told that the connection will close, curl does not try again without `Expect`. It copes with finding it closed.
    const closing = reply.status === 417 && this.#awaitsContinue && !this.isLast ? undefined : "close";
    let head: Uint8Array | undefined = formatReply(reply, [
      ...reply.hasKnownEnd ? reply.length : framingFields(framing, [], reply.codings),
      ...connectionFields(this.#saidKeepAlive ? "keep-alive" : closing, reply.upgrade),
    ]);
    const write = (data?: Uint8Array): Promise<void> => {
      const bytes = head && data ? concat([head, data]) : head ?? data!;
      head = undefined;
      return this.#client.write(bytes);
    };
    const writer = bodyWriter({ write }, framing);
    const end = async (trailers: readonly Field[]): Promise<void> => {
      await writer.end(trailers);
      // Many clients give up their upload at a FIN, so it waits if the rest is still wanted.
      if (framing === "close" || !expectsRest) await this.#client.end();
      this.progress = "answered";
    };
    return (reply.isContentAtHand ? DONE : write()).then(() => ({ write: writer.write, end }));
  }
}

function formatReply({ status, reason, fields }: Reply, ownFields: readonly Field[]): Uint8Array {
  return formatHead(`HTTP/1.1 ${status} ${reason}`, [...fields, ...ownFields]);
}

/** An early refusal tells the client to stop, unless it is one step of a login that is tied to the connection. */
function wantsRestOfUpload({ status, fields }: Reply): boolean {
  return status < 300 || status === 401 && /\b(?:ntlm|negotiate)\b/i.test(fieldValue(fields, "www-authenticate") ?? "");
}
