/**
 * What went wrong in TLS, in words that say what to change.
 */
import { PortmuxError, toPortmuxError } from '../../base/errors.js';
import { printable } from '../../base/untrusted.js';

const TRUST_HINT = "Give the peer's --tls-ca the certificate that signed ours, and connect by a name that ours has.";

/** Node gives no reason when it refuses a certificate: it hangs up. */
export function certificateRefused(): PortmuxError {
  return new PortmuxError(
    'BAD_CERTIFICATE',
    'the peer hung up during TLS, as it does if it does not accept our certificate',
    TRUST_HINT,
  );
}

export function untrustedCertificate(reason: string): PortmuxError {
  const hint = "Give --tls-ca the certificate that signed the peer's, and connect by a name that the peer's has.";
  return new PortmuxError('BAD_CERTIFICATE', `the peer's certificate is not accepted: ${printable(reason)}`, hint);
}

/** Any other error is passed through. */
export function explainTlsError(thrown: unknown): PortmuxError {
  const { code = '', message, reason } = thrown as Error & { code?: string; reason?: string };
  if (/ALERT.*(CERTIFICATE|_CA)/.test(code)) {
    return new PortmuxError(
      'BAD_CERTIFICATE',
      `the peer does not accept our certificate: ${reason}`,
      'Give --tls-cert and --tls-key one that its --tls-ca has signed.',
    );
  }
  if (/CERT|UNABLE_TO_|INVALID_(CA|PURPOSE)/.test(code)) return untrustedCertificate(reason ?? message);
  if (code.startsWith('ERR_SSL_') || code === 'EPROTO') {
    const hint = 'Use the same kind of address at both ends: tls:// or wss://.';
    return new PortmuxError(
      'BAD_HANDSHAKE',
      `the peer does not speak TLS as we do: ${printable(reason ?? code)}`,
      hint,
    );
  }
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN')
    return new PortmuxError('UNREACHABLE', `cannot resolve the name (${code})`, 'Check the name, and the network.');
  return toPortmuxError(thrown, 'IO_ERROR');
}
