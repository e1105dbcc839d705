// What the command tried that made no record, and what could not be seen at all.

import { messageOf } from "../../../core/errors.ts";
import { parseAddress } from "../../../core/policy/address.ts";
import { authority } from "../../../core/policy/target.ts";
import { counted } from "../../../core/text.ts";
import type { Capture } from "../helper_protocol.ts";
import type { HelperLink } from "./helper_link.ts";
import type { InnerNetwork } from "./network.ts";
import { hostPorts } from "./ports.ts";

export interface Unrecorded {
  lookups: Iterable<string>;
  /** Names whose SRV or TXT records were asked for, and refused. */
  refusedLookups: ReadonlySet<string>;
  udp: string[];
  /** Where nothing listened inside, and something does on the host. */
  hostPorts: number[];
  isCaptured: boolean;
  /** Whether the kernel's count shows that no connection went without a record. */
  isReconciled: boolean;
  notes: string[];
}

/** Ends what the command left running, so that the kernel's count is final, and accounts for all that it shows. */
export async function reconcile(
  helper: HelperLink,
  { network, capture, published }: { network: InnerNetwork; capture: Capture; published: readonly number[] },
): Promise<Unrecorded> {
  const { names, refusedLookups } = network;
  const isCaptured = capture.families.length > 0;
  const notes = [
    ...capture.problem ? [whatIsNotCaptured(capture)] : [],
    ...names.isExhausted ? ["the command looked up so many names that some got no address"] : [],
  ];
  const known = { lookups: names.all(), refusedLookups, isCaptured, notes };
  try {
    await helper.ask("endLeftovers", null);
    const counts = await helper.ask("readCounts", null);
    const untraced = await network.settle(counts);
    if (untraced !== 0) {
      notes.push(`the kernel counted ${counted(untraced, "connection")} with no record and no known target`);
    }
    // On a busy host the list is long.
    const onHost = counts.closedPorts.length > 0 ? await hostPorts() : new Set();
    return {
      ...known,
      isReconciled: untraced === 0,
      hostPorts: [...new Set(counts.closedPorts)].filter((port) => onHost.has(port) && !published.includes(port)),
      udp: counts.udp.map(({ address, port }) =>
        authority({ host: names.nameOf(address) ?? parseAddress(address)!.text, port: Number(port) })
      ),
    };
  } catch (error) {
    notes.push(`the kernel's count could not be read, so a connection may have no record: ${messageOf(error)}`);
    return { ...known, isReconciled: false, hostPorts: [], udp: [] };
  }
}

export function whatIsNotCaptured({ families, problem }: Capture): string {
  const lost = families.length > 0 ? "IPv6 addresses" : "bare addresses, or to ports that no rule names,";
  return `connections to ${lost} are not captured, and fail unseen; to see them, ${problem}`;
}
