#include <openssl/core_names.h>
#include <openssl/rand.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "base/buffer.h"
#include "base/clock.h"
#include "net/tls/internal.h"
#include "net/tls/tickets.h"
#include "net/tls/vector_gcm.h"

/* With the lengths that ALPN puts first. */
#define PROTOCOLS_HTTP1 "\010http/1.1\010http/1.0"
#define PROTOCOLS_ALL "\002h2" PROTOCOLS_HTTP1

/* What OpenSSL asks of its ticket callback. */
enum ticket_verdict {
	TICKET_ERROR = -1,
	TICKET_UNKNOWN,
	TICKET_GOOD,
	TICKET_GOOD_BUT_RENEW,
};

/* A session switches its context's key log on and off, so threads cannot share one. */
struct thread_context {
	struct thread_context *next;
	SSL_CTX *context;
};

struct tls_server {
	pthread_key_t own_context;
	struct thread_context *_Atomic contexts;
	struct buffer client_ca;
	struct slice protocols;

	pthread_rwlock_t certificates_lock;
	struct tls_certificates *certificates;

	struct ticket_keys ticket_keys;
};

static int choose_certificate(SSL *ssl, void *argument)
{
	struct tls_server *server = argument;
	const char *name = SSL_get_servername(ssl, TLSEXT_NAMETYPE_host_name);

	pthread_rwlock_rdlock(&server->certificates_lock);
	bool chosen =
		server->certificates && tls_certificates_install(server->certificates, ssl, name);
	pthread_rwlock_unlock(&server->certificates_lock);
	return chosen;
}

static int choose_protocol(SSL *ssl, const unsigned char **chosen, unsigned char *chosen_length,
			   const unsigned char *offered, unsigned offered_length, void *argument)
{
	struct slice ours = ((struct tls_server *)argument)->protocols;

	(void)ssl;
	if (SSL_select_next_proto((unsigned char **)chosen, chosen_length,
				  (const unsigned char *)ours.data, (unsigned)ours.length, offered,
				  offered_length) != OPENSSL_NPN_NEGOTIATED)
		return SSL_TLSEXT_ERR_ALERT_FATAL;
	return SSL_TLSEXT_ERR_OK;
}

/* Copies the key of that name, or the one that seals if `name` is NULL. */
static enum ticket_verdict find_ticket_key(struct tls_server *server, const unsigned char *name,
					   struct ticket_key *key)
{
	static const enum ticket_verdict verdicts[] = {
		[TICKET_KEY_NONE] = TICKET_UNKNOWN,
		[TICKET_KEY_SEALS] = TICKET_GOOD,
		[TICKET_KEY_OPENS_ONLY] = TICKET_GOOD_BUT_RENEW,
	};

	return verdicts[ticket_keys_find(&server->ticket_keys, clock_wall_ms(), name, key)];
}

static bool apply_ticket_key(struct ticket_key *key, const unsigned char *vector,
			     EVP_CIPHER_CTX *cipher, EVP_MAC_CTX *mac, int sealing)
{
	OSSL_PARAM parameters[] = {
		OSSL_PARAM_construct_octet_string(OSSL_MAC_PARAM_KEY, key->random.mac,
						  sizeof(key->random.mac)),
		OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
		OSSL_PARAM_construct_end(),
	};

	return EVP_CipherInit_ex(cipher, EVP_aes_256_cbc(), NULL, key->random.cipher, vector,
				 sealing) &&
	       EVP_MAC_CTX_set_params(mac, parameters);
}

static int prepare_ticket(SSL *ssl, unsigned char *name, unsigned char *vector,
			  EVP_CIPHER_CTX *cipher, EVP_MAC_CTX *mac, int sealing)
{
	struct tls_server *server = SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl));
	struct ticket_key key;
	enum ticket_verdict verdict = find_ticket_key(server, sealing ? NULL : name, &key);

	if (verdict >= TICKET_GOOD && sealing) {
		memcpy(name, key.random.name, TICKET_NAME_BYTES);
		if (RAND_bytes(vector, EVP_CIPHER_get_iv_length(EVP_aes_256_cbc())) != 1)
			verdict = TICKET_ERROR;
	}
	if (verdict >= TICKET_GOOD && !apply_ticket_key(&key, vector, cipher, mac, sealing))
		verdict = TICKET_ERROR;
	OPENSSL_cleanse(&key, sizeof(key));

	/* A TLS 1.3 client uses a ticket once, so it needs another. */
	if (verdict == TICKET_GOOD && !sealing && SSL_version(ssl) == TLS1_3_VERSION)
		return TICKET_GOOD_BUT_RENEW;
	return verdict;
}

static bool require_client_certificates(SSL_CTX *context, struct slice authorities)
{
	SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
	return tls_context_load_roots(context, authorities);
}

static void configure_context(struct tls_server *server, SSL_CTX *context)
{
	static const unsigned char session_context[] = "ringside";

	SSL_CTX_set_app_data(context, server);
	SSL_CTX_set_options(context, SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_PRIORITIZE_CHACHA);
	if (tls_kernel_is_available(NULL))
		SSL_CTX_set_options(context, SSL_OP_ENABLE_KTLS);
	SSL_CTX_set_cert_cb(context, choose_certificate, server);
	SSL_CTX_set_alpn_select_cb(context, choose_protocol, server);

	/* Tickets alone: a session cache would grow with clients and be a lock between workers. */
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_session_id_context(context, session_context, sizeof(session_context));
	SSL_CTX_set_tlsext_ticket_key_evp_cb(context, prepare_ticket);
	SSL_CTX_set_num_tickets(context, 1);
	SSL_CTX_set_timeout(context, server->ticket_keys.period_ms / 1000 + 1);
}

static SSL_CTX *create_context(struct tls_server *server, struct error *error)
{
	SSL_CTX *context = tls_context_create(TLS_server_method());

	if (!context) {
		error_format(error, "cannot set up TLS: %s; check openssl.cnf", tls_take_reason());
	} else if (buffer_length(&server->client_ca) &&
		   !require_client_certificates(context, buffer_slice(&server->client_ca))) {
		error_format(error, "the authority for clients is not a PEM certificate");
	} else {
		configure_context(server, context);
		return context;
	}
	SSL_CTX_free(context);
	return NULL;
}

/* The calling thread's, made at its first call. */
static SSL_CTX *own_context(struct tls_server *server, struct error *error)
{
	struct thread_context *own = pthread_getspecific(server->own_context);

	if (own)
		return own->context;
	own = malloc(sizeof(*own));
	if (!own || pthread_setspecific(server->own_context, own)) {
		error_format(error, "out of memory");
	} else if ((own->context = create_context(server, error))) {
		own->next = atomic_exchange(&server->contexts, own);
		return own->context;
	}
	pthread_setspecific(server->own_context, NULL);
	free(own);
	return NULL;
}

struct tls_server *tls_server_create(const struct tls_server_options *options, struct error *error)
{
	struct tls_server *server = malloc(sizeof(*server));
	pthread_key_t key;

	if (!server || pthread_key_create(&key, NULL)) {
		free(server);
		error_format(error, "out of memory");
		return NULL;
	}
	*server = (struct tls_server){
		.own_context = key,
		.protocols = options->http2 ? SLICE(PROTOCOLS_ALL) : SLICE(PROTOCOLS_HTTP1),
		.certificates_lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
	};
	ticket_keys_init(&server->ticket_keys, options->ticket_rotation_ms ?: TICKET_PERIOD_MS);
	if (!tls_kernel_is_available(NULL))
		vector_gcm_load();
	buffer_append(&server->client_ca, options->client_ca);
	if (server->client_ca.failed)
		error_format(error, "out of memory");
	else if (own_context(server, error))
		return server;
	tls_server_destroy(server);
	return NULL;
}

void tls_server_set_certificates(struct tls_server *server, struct tls_certificates *certificates)
{
	pthread_rwlock_wrlock(&server->certificates_lock);
	struct tls_certificates *former = server->certificates;

	server->certificates = certificates;
	pthread_rwlock_unlock(&server->certificates_lock);
	tls_certificates_destroy(former);
}

struct ticket_keys *tls_server_ticket_keys(struct tls_server *server)
{
	return &server->ticket_keys;
}

void tls_server_destroy(struct tls_server *server)
{
	if (!server)
		return;
	for (struct thread_context *each = server->contexts, *next; each; each = next) {
		next = each->next;
		SSL_CTX_free(each->context);
		free(each);
	}
	pthread_key_delete(server->own_context);
	buffer_release(&server->client_ca);
	tls_certificates_destroy(server->certificates);
	ticket_keys_release(&server->ticket_keys);
	free(server);
}

SSL *tls_server_open(struct tls_server *server)
{
	SSL_CTX *context = own_context(server, &(struct error){ 0 });
	SSL *ssl = context ? SSL_new(context) : NULL;

	if (ssl)
		SSL_set_accept_state(ssl);
	return ssl;
}
