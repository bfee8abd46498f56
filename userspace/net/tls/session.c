#include "net/tls/session.h"

#include <openssl/err.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/metrics.h"
#include "net/tls/internal.h"

/* KeyUpdates and attempts to renegotiate cost us far more than they cost the peer. */
#define MAX_LATE_HANDSHAKE_MESSAGES 32

#define RECORD_OVERHEAD_BYTES 32
#define RECORDS_BEFORE_SEALER 4

/* OpenSSL's memory. A ClientHello that comes in parts may turn out to be the largest. */
#define SESSION_BYTES (16 * KIB)
#define RECORD_BUFFER_BYTES (17 * KIB)
#define HANDSHAKE_BYTES (48 * KIB)
#define LARGEST_HELLO_BYTES (172 * KIB)

#define HANDSHAKES_HELP "TLS handshakes with clients."
METRIC_COUNTER(handshakes_full, "ringside_tls_handshakes_total", "result=\"full\"",
	       HANDSHAKES_HELP);
METRIC_COUNTER(handshakes_resumed, "ringside_tls_handshakes_total", "result=\"resumed\"",
	       HANDSHAKES_HELP);
METRIC_COUNTER(handshakes_failed, "ringside_tls_handshakes_total", "result=\"failed\"",
	       HANDSHAKES_HELP);
METRIC_COUNTER(kernel_connections, "ringside_ktls_connections_total", "",
	       "Client connections whose sending the kernel encrypted.");

static BIO_METHOD *bio_method;

/*
 * OpenSSL 3.0 would answer a KeyUpdate without giving the kernel the new key. It answers only when
 * it next writes data, which it never does then, so the old key stays right for what is left.
 */
static bool must_stop_reading(const struct tls_session *session)
{
	return session->late_handshake_messages > MAX_LATE_HANDSHAKE_MESSAGES ||
	       (session->kernel_sends &&
		SSL_get_key_update_type(session->ssl) != SSL_KEY_UPDATE_NONE);
}

static int bio_read(BIO *bio, char *destination, size_t limit, size_t *count)
{
	struct tls_session *session = BIO_get_data(bio);

	BIO_clear_retry_flags(bio);
	*count = must_stop_reading(session) ? 0 : MIN(limit, session->incoming.length);
	if (!*count) {
		BIO_set_retry_read(bio);
		return 0;
	}
	memcpy(destination, session->incoming.data, *count);
	session->incoming = slice_skip(session->incoming, *count);
	return 1;
}

static int bio_write(BIO *bio, const char *bytes, size_t length, size_t *count)
{
	struct tls_session *session = BIO_get_data(bio);

	/* OpenSSL's records would repeat the sealer's nonces, and must never leave. */
	if (!session->sealer.cipher)
		buffer_append(&session->ciphertext, slice_make(bytes, length));
	*count = length;
	return !session->ciphertext.failed;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
	(void)bio, (void)number, (void)pointer;
	return command == BIO_CTRL_FLUSH;
}

static void create_bio_method(void)
{
	bio_method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "stream");
	if (!bio_method)
		return;
	BIO_meth_set_read_ex(bio_method, bio_read);
	BIO_meth_set_write_ex(bio_method, bio_write);
	BIO_meth_set_ctrl(bio_method, bio_control);
}

static void note_late_message(struct tls_session *session, struct slice message)
{
	static const char asks_for_update[] = { SSL3_MT_KEY_UPDATE, 0, 0, 1,
						SSL_KEY_UPDATE_REQUESTED };

	if (message.data[0] != SSL3_MT_NEWSESSION_TICKET)
		session->late_handshake_messages++;
	if (slice_equal(message, slice_make(asks_for_update, sizeof(asks_for_update))))
		session->sealer.update_due = true;
}

/* OpenSSL logs the secret as it begins to send under it. The line ends with it, in hexadecimal. */
static void note_secret(const SSL *ssl, const char *line)
{
	struct tls_session *session = BIO_get_data(SSL_get_rbio(ssl));
	struct tls_sealer *sealer = &session->sealer;

	if (!slice_starts_with(slice_from_string(line), SLICE("SERVER_TRAFFIC_SECRET_0 ")))
		return;
	SSL_CTX_set_keylog_callback(SSL_get_SSL_CTX(ssl), NULL);
	if (!OPENSSL_hexstr2buf_ex(sealer->secret, sizeof(sealer->secret), &sealer->secret_bytes,
				   strrchr(line, ' ') + 1, '\0'))
		sealer->secret_bytes = 0;
}

static void note_sent_handshake(struct tls_session *session, struct slice message)
{
	SSL *ssl = session->ssl;

	/* Each line costs a hundredth of a handshake, so the log is on for just one. */
	if (message.data[0] == SSL3_MT_FINISHED && SSL_is_server(ssl) &&
	    SSL_version(ssl) == TLS1_3_VERSION && !tls_kernel_is_available(NULL))
		SSL_CTX_set_keylog_callback(SSL_get_SSL_CTX(ssl), note_secret);

	/* OpenSSL is moving on to a secret that it does not log, and so remains the sender. */
	if (message.data[0] == SSL3_MT_KEY_UPDATE && !session->sealer.cipher)
		tls_sealer_release(&session->sealer);
}

static void watch_messages(int sending, int version, int type, const void *bytes, size_t length,
			   SSL *ssl, void *argument)
{
	struct tls_session *session = argument;
	struct tls_sealer *sealer = &session->sealer;
	struct slice message = slice_make(bytes, length);

	(void)version, (void)ssl;
	if (type == SSL3_RT_HANDSHAKE && length && sending)
		note_sent_handshake(session, message);
	else if (type == SSL3_RT_HANDSHAKE && length && session->established)
		note_late_message(session, message);
	else if (type == SSL3_RT_HEADER && sending && sealer->secret_bytes && !sealer->cipher)
		sealer->sequence++;
	else if (type == SSL3_RT_ALERT && sending && sealer->cipher)
		tls_sealer_seal(sealer, SSL3_RT_ALERT, message, &session->ciphertext);
}

/* Takes `ssl`, which may be NULL. */
static struct tls_session *create_session(SSL *ssl)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, create_bio_method);

	struct tls_session *session = calloc(1, sizeof(*session));
	BIO *bio = bio_method ? BIO_new(bio_method) : NULL;

	if (!ssl || !session || !bio) {
		BIO_free(bio);
		free(session);
		SSL_free(ssl);
		return NULL;
	}
	session->ssl = ssl;
	BIO_set_data(bio, session);
	BIO_set_init(bio, 1);
	SSL_set_bio(ssl, bio, bio);
	SSL_set_msg_callback(ssl, watch_messages);
	SSL_set_msg_callback_arg(ssl, session);
	return session;
}

struct tls_session *tls_session_accept(struct tls_server *server, int fd)
{
	struct tls_session *session = create_session(tls_server_open(server));
	BIO *socket =
		session && tls_kernel_is_available(NULL) ? BIO_new_socket(fd, BIO_NOCLOSE) : NULL;

	if (socket)
		SSL_set0_wbio(session->ssl, socket);
	return session;
}

struct tls_session *tls_session_connect(struct tls_client *client, const char *name, uint16_t port)
{
	return create_session(tls_client_open(client, name, port));
}

void tls_session_destroy(struct tls_session *session)
{
	if (!session)
		return;
	SSL_free(session->ssl);
	tls_sealer_release(&session->sealer);
	buffer_release(&session->ciphertext);
	buffer_release(&session->unread);
	free(session);
}

static void finish_handshake(struct tls_session *session)
{
	SSL *ssl = session->ssl;

	session->established = true;
	session->kernel_sends = BIO_get_ktls_send(SSL_get_wbio(ssl));
	if (!session->kernel_sends && SSL_get_wbio(ssl) != SSL_get_rbio(ssl)) {
		BIO_up_ref(SSL_get_rbio(ssl));
		SSL_set0_wbio(ssl, SSL_get_rbio(ssl));
	}
	if (SSL_is_server(ssl)) {
		metric_add(SSL_session_reused(ssl) ? &handshakes_resumed : &handshakes_full, 1);
		metric_add(&kernel_connections, session->kernel_sends);
	}
}

/* What a call that did not succeed means. */
static enum tls_result interpret(struct tls_session *session, int returned)
{
	int code = SSL_get_error(session->ssl, returned);
	long verdict = SSL_get_verify_result(session->ssl);

	if (code == SSL_ERROR_WANT_READ)
		return TLS_GOING;
	if (code == SSL_ERROR_WANT_WRITE && !session->established)
		return TLS_NEEDS_ROOM;
	if (code == SSL_ERROR_ZERO_RETURN && session->established)
		return TLS_ENDED;
	if (!session->established && SSL_is_server(session->ssl))
		metric_add(&handshakes_failed, 1);
	session->failure = tls_take_reason();
	if (verdict == X509_V_OK)
		return TLS_FAILED;
	session->failure = X509_verify_cert_error_string(verdict);
	return TLS_BAD_CERTIFICATE;
}

static enum tls_result decrypt(struct tls_session *session, struct buffer *plaintext)
{
	size_t expected, count;

	while ((expected = session->incoming.length + (size_t)SSL_pending(session->ssl))) {
		char *room = buffer_reserve(plaintext, expected);

		if (!room)
			return TLS_FAILED;
		if (!SSL_read_ex(session->ssl, room, expected, &count))
			return interpret(session, 0);
		buffer_commit(plaintext, count);
	}
	return TLS_GOING;
}

static enum tls_result advance(struct tls_session *session, struct buffer *plaintext)
{
	/* SSL_get_error() would blame this session for what other code left behind. */
	if (ERR_peek_error())
		ERR_clear_error();
	if (!session->established) {
		int returned = SSL_do_handshake(session->ssl);

		session->hello_was_partial |= SSL_get_state(session->ssl) == TLS_ST_SR_CLNT_HELLO;
		if (returned != 1)
			return interpret(session, returned);
		finish_handshake(session);
	}

	enum tls_result result = decrypt(session, plaintext);

	return result == TLS_GOING && must_stop_reading(session) ? TLS_ENDED : result;
}

static size_t estimate_library(const struct tls_session *session)
{
	if (!session->established)
		return HANDSHAKE_BYTES + (session->hello_was_partial ? LARGEST_HELLO_BYTES : 0);

	bool in_record =
		SSL_has_pending(session->ssl) || strcmp(SSL_rstate_string(session->ssl), "RB") == 0;

	return in_record ? RECORD_BUFFER_BYTES : 0;
}

size_t tls_session_weight(const struct tls_session *session)
{
	return SESSION_BYTES + session->library_bytes + session->ciphertext.capacity +
	       session->unread.capacity;
}

enum tls_result tls_session_receive(struct tls_session *session, struct slice received,
				    struct buffer *plaintext)
{
	struct buffer earlier = session->unread;

	session->unread = (struct buffer){ 0 };
	if (earlier.data) {
		buffer_append(&earlier, received);
		received = buffer_slice(&earlier);
	}
	session->incoming = received;

	enum tls_result result = earlier.failed ? TLS_FAILED : advance(session, plaintext);

	if (result == TLS_NEEDS_ROOM)
		buffer_append(&session->unread, session->incoming);
	session->incoming = (struct slice){ 0 };
	session->library_bytes = estimate_library(session);
	buffer_release(&earlier);
	return session->unread.failed ? TLS_FAILED : result;
}

/* OpenSSL goes on sending to a client that asked for short records, or if the sealer fails. */
static void start_sealer(struct tls_session *session)
{
	const SSL_CIPHER *suite = SSL_get_current_cipher(session->ssl);
	unsigned fragments = SSL_SESSION_get_max_fragment_length(SSL_get_session(session->ssl));
	bool is_limited = fragments >= TLSEXT_max_fragment_length_512 &&
			  fragments <= TLSEXT_max_fragment_length_4096;

	if (is_limited || !tls_sealer_start(&session->sealer,
					    EVP_get_cipherbynid(SSL_CIPHER_get_cipher_nid(suite)),
					    SSL_CIPHER_get_handshake_digest(suite))) {
		tls_sealer_release(&session->sealer);
		ERR_clear_error();
	}
}

/* Starting costs more than a few short records save. A key update is the sealer's to answer. */
static bool is_time_for_sealer(const struct tls_sealer *sealer, size_t length)
{
	return sealer->secret_bytes && !sealer->cipher &&
	       (length >= SSL3_RT_MAX_PLAIN_LENGTH || sealer->sequence >= RECORDS_BEFORE_SEALER ||
		sealer->update_due);
}

bool tls_session_encrypt(struct tls_session *session, struct slice plaintext)
{
	size_t records = plaintext.length / SSL3_RT_MAX_PLAIN_LENGTH + 1, count;

	if (!plaintext.length)
		return true;
	if (is_time_for_sealer(&session->sealer, plaintext.length))
		start_sealer(session);
	buffer_reserve(&session->ciphertext, plaintext.length + records * RECORD_OVERHEAD_BYTES);
	if (session->sealer.cipher
		    ? tls_sealer_seal(&session->sealer, SSL3_RT_APPLICATION_DATA, plaintext,
				      &session->ciphertext)
		    : SSL_write_ex(session->ssl, plaintext.data, plaintext.length, &count))
		return true;
	session->failure = tls_take_reason();
	return false;
}

void tls_session_end(struct tls_session *session)
{
	if (SSL_shutdown(session->ssl) < 0)
		ERR_clear_error();
}

bool tls_session_negotiated_http2(const struct tls_session *session)
{
	const unsigned char *name;
	unsigned length;

	SSL_get0_alpn_selected(session->ssl, &name, &length);
	return slice_equal(slice_make(name, length), SLICE("h2"));
}
