/*
 * The TLS state of one stream. OpenSSL never reads the socket: it is fed what was received. It
 * writes to `ciphertext`, except that where the kernel may take over sending it writes to the
 * socket, which is how it hands the kernel its keys. Where the kernel cannot, a sealer takes over a
 * server's sending in TLS 1.3.
 */
#pragma once

#include "base/buffer.h"
#include "net/tls/sealer.h"
#include "net/tls/tls.h"

struct tls_session {
	struct ssl_st *ssl;
	struct buffer ciphertext; /* for the stream to take and send */
	const char *failure; /* static */
	bool established;
	bool hello_was_partial;
	bool kernel_sends; /* once established: plaintext goes straight to the socket */

	struct tls_sealer sealer;
	struct slice incoming;
	struct buffer unread; /* arrived while the handshake waited for room */
	unsigned late_handshake_messages;
	size_t library_bytes; /* beyond what every session takes */
};

enum tls_result {
	TLS_GOING,
	TLS_NEEDS_ROOM, /* call again when the socket is writable */
	TLS_ENDED, /* no more plaintext will come; sending still works */
	TLS_FAILED,
	TLS_BAD_CERTIFICATE,
};

/* NULL without memory. */
struct tls_session *tls_session_accept(struct tls_server *server, int fd);
struct tls_session *tls_session_connect(struct tls_client *client, const char *name, uint16_t port);
void tls_session_destroy(struct tls_session *session);

/* Takes all of `received`, which may be empty, to advance the handshake and to add to `plaintext`.
 */
enum tls_result tls_session_receive(struct tls_session *session, struct slice received,
				    struct buffer *plaintext);

/* Unless the kernel sends. */
bool tls_session_encrypt(struct tls_session *session, struct slice plaintext);

/* Writes close_notify. If the kernel sends, the socket must be writable. */
void tls_session_end(struct tls_session *session);

/* The memory that it holds. OpenSSL's part is an estimate. */
size_t tls_session_weight(const struct tls_session *session);

bool tls_session_negotiated_http2(const struct tls_session *session);
