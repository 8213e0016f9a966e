/**
 * DNS messages (RFC 1035). Only questions are decoded: answers pass through as bytes, so every record type works.
 */
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  decode,
  encode,
  type Question,
  RECURSION_AVAILABLE,
  RECURSION_DESIRED,
  TRUNCATED_RESPONSE,
} from 'dns-packet';

const HEADER_BYTES = 12;
const IS_RESPONSE = 0x8000;
const OPCODE_MASK = 0x7800;
const RCODE_MASK = 0xf;
const SERVFAIL = 2;
const REFUSED = 5;
/** What UDP carries unless the client says more (RFC 6891). */
const PLAIN_UDP_BYTES = 512;
const OWN_UDP_BYTES = 1232;

export interface Query {
  readonly bytes: Buffer;
  readonly id: number;
  readonly flags: number;
  readonly questions: Question[];
  /** Undefined for a client without EDNS. */
  readonly udpBytes: number | undefined;
}

/** Keeps the bytes. Undefined for anything but a well-formed question; a name that loops is not well formed. */
export function parseQuery(bytes: Buffer): Query | undefined {
  try {
    const { id = 0, flags = 0, type, questions = [], additionals = [] } = decode(bytes);
    const [udpBytes] = additionals.flatMap((record) => (record.type === 'OPT' ? [record.udpPayloadSize] : []));
    return type === 'query' ? { bytes, id, flags, questions, udpBytes } : undefined;
  } catch {
    return undefined;
  }
}

/** The one question of an ordinary look-up. */
export function plainQuestion({ flags, questions }: Query): Question | undefined {
  const [question] = questions;
  return (flags & OPCODE_MASK) === 0 && questions.length === 1 && question?.class === 'IN' ? question : undefined;
}

export function isAnswerTo({ id }: Query, message: Buffer): boolean {
  return (
    message.length >= HEADER_BYTES && message.readUInt16BE(0) === id && (message.readUInt16BE(2) & IS_RESPONSE) !== 0
  );
}

/** Whether another resolver might know better. */
export function isServerFault(answer: Buffer): boolean {
  const code = answer.readUInt16BE(2) & RCODE_MASK;
  return code === SERVFAIL || code === REFUSED;
}

function reply({ id, flags, questions, udpBytes }: Query, moreFlags: number, answers: Answer[]): Buffer {
  const edns = { type: 'OPT', name: '.', udpPayloadSize: OWN_UDP_BYTES } as Answer;
  return encode({
    type: 'response',
    id,
    flags: (flags & (OPCODE_MASK | RECURSION_DESIRED)) | RECURSION_AVAILABLE | moreFlags,
    questions: questions.slice(0, 1),
    answers,
    additionals: udpBytes === undefined ? [] : [edns],
  });
}

export function answerWith(query: Query, answers: Answer[]): Buffer {
  return reply(query, AUTHORITATIVE_ANSWER, answers);
}

export function serverFailure(query: Query): Buffer {
  return reply(query, SERVFAIL, []);
}

/** The answer, or if the client cannot take it over UDP, one that sends it to TCP. */
export function fitToUdp(query: Query, answer: Buffer): Buffer {
  if (answer.length <= Math.max(query.udpBytes ?? 0, PLAIN_UDP_BYTES)) return answer;
  return reply(query, TRUNCATED_RESPONSE | (answer.readUInt16BE(2) & RCODE_MASK), []);
}

/** Over TCP, each message follows its length. */
export function withLength(message: Buffer): Buffer {
  return Buffer.concat([Buffer.from([message.length >> 8, message.length & 0xff]), message]);
}

/** Finds the messages in the bytes of a TCP connection. */
export class MessageReader {
  private pending: Buffer = Buffer.alloc(0);

  push(bytes: Buffer, start: number, end: number): void {
    this.pending = Buffer.concat([this.pending, bytes.subarray(start, end)]);
  }

  /** The next message, once it is whole. */
  take(): Buffer | undefined {
    const { pending } = this;
    const end = pending.length < 2 ? Number.POSITIVE_INFINITY : 2 + pending.readUInt16BE(0);
    if (pending.length < end) return undefined;
    this.pending = pending.subarray(end);
    return pending.subarray(2, end);
  }
}
