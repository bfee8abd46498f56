#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/refcount.h"
#include "net/tls/internal.h"

#define REMEMBERED_SESSIONS 16
#define PROTOCOLS "\010http/1.1"

struct remembered_session {
	char *server; /* "name:port" */
	SSL_SESSION *session;
};

struct tls_client {
	struct refcount references;
	SSL_CTX *context;
	struct tls_certificates *identity;

	pthread_mutex_t sessions_lock;
	struct remembered_session sessions[REMEMBERED_SESSIONS];
	unsigned next_victim;
};

/* Hangs on each SSL, and keeps the client alive for as long. */
struct destination {
	struct tls_client *client;
	char server[];
};

static pthread_once_t index_once = PTHREAD_ONCE_INIT;
static int destination_index;

static void free_destination(void *ssl, void *data, CRYPTO_EX_DATA *all, int index, long number,
			     void *pointer)
{
	struct destination *destination = data;

	(void)ssl, (void)all, (void)index, (void)number, (void)pointer;
	if (destination)
		tls_client_drop(destination->client);
	free(destination);
}

static void create_index(void)
{
	destination_index = SSL_get_ex_new_index(0, NULL, NULL, NULL, free_destination);
}

static struct remembered_session *find_session(struct tls_client *client, const char *server)
{
	for (size_t i = 0; i < REMEMBERED_SESSIONS; i++)
		if (client->sessions[i].server && strcmp(client->sessions[i].server, server) == 0)
			return &client->sessions[i];
	return NULL;
}

static void forget_session(struct remembered_session *slot)
{
	free(slot->server);
	SSL_SESSION_free(slot->session);
}

/* Sessions go in and out as copies, because a connection changes the one that it uses. */
static int remember_session(SSL *ssl, SSL_SESSION *session)
{
	const struct destination *destination = SSL_get_ex_data(ssl, destination_index);
	struct tls_client *client = destination->client;
	struct remembered_session fresh = { strdup(destination->server), SSL_SESSION_dup(session) };

	pthread_mutex_lock(&client->sessions_lock);
	struct remembered_session *slot = find_session(client, destination->server);

	if (!slot)
		slot = &client->sessions[client->next_victim++ % REMEMBERED_SESSIONS];
	forget_session(slot);
	*slot = fresh;
	pthread_mutex_unlock(&client->sessions_lock);
	return 0;
}

static void offer_session(SSL *ssl, const struct destination *destination)
{
	struct tls_client *client = destination->client;

	pthread_mutex_lock(&client->sessions_lock);
	const struct remembered_session *slot = find_session(client, destination->server);
	SSL_SESSION *session = slot && slot->session ? SSL_SESSION_dup(slot->session) : NULL;

	pthread_mutex_unlock(&client->sessions_lock);
	if (session)
		SSL_set_session(ssl, session);
	SSL_SESSION_free(session);
}

/* The bundle only: OpenSSL would read a directory of roots during handshakes, on a worker. */
const char *tls_system_roots_file(void)
{
	return secure_getenv(X509_get_default_cert_file_env()) ?: X509_get_default_cert_file();
}

static bool load_roots(SSL_CTX *context, const char *ca_file, struct error *error)
{
	if (ca_file)
		return SSL_CTX_load_verify_file(context, ca_file) ||
		       error_set(error, "cannot load %s: %s; name a PEM file of CA certificates",
				 ca_file, tls_take_reason());
	if (!SSL_CTX_load_verify_file(context, tls_system_roots_file()))
		log_line("cannot load the system's roots from %s: %s; install ca-certificates, or "
			 "give HTTPS origins a ca_file",
			 tls_system_roots_file(), tls_take_reason());
	return true;
}

static bool configure(struct tls_client *client, const struct tls_client_options *options,
		      struct error *error)
{
	SSL_CTX *context = client->context = tls_context_create(TLS_client_method());

	if (!context || SSL_CTX_set_alpn_protos(context, (const unsigned char *)PROTOCOLS,
						sizeof(PROTOCOLS) - 1))
		return error_set(error, "cannot set up TLS: %s; check openssl.cnf",
				 tls_take_reason());
	SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT | SSL_SESS_CACHE_NO_INTERNAL);
	SSL_CTX_sess_set_new_cb(context, remember_session);
	if (options->chain.length) {
		client->identity = tls_certificates_create();
		if (!client->identity)
			return error_set(error, "out of memory");
		if (!tls_certificates_add(client->identity, options->chain, options->key, error))
			return false;
	}
	if (options->ca.length)
		return tls_context_load_roots(context, options->ca) ||
		       error_set(error, "the authority for servers is not a PEM certificate");
	return load_roots(context, options->ca_file, error);
}

struct tls_client *tls_client_create(const struct tls_client_options *options, struct error *error)
{
	struct tls_client *client = calloc(1, sizeof(*client));

	if (!client) {
		error_format(error, "out of memory");
		return NULL;
	}
	pthread_once(&index_once, create_index);
	refcount_init(&client->references);
	pthread_mutex_init(&client->sessions_lock, NULL);
	if (!configure(client, options, error)) {
		tls_client_drop(client);
		return NULL;
	}
	return client;
}

void tls_client_drop(struct tls_client *client)
{
	if (!client || !refcount_drop(&client->references))
		return;
	for (size_t i = 0; i < REMEMBERED_SESSIONS; i++)
		forget_session(&client->sessions[i]);
	pthread_mutex_destroy(&client->sessions_lock);
	tls_certificates_destroy(client->identity);
	SSL_CTX_free(client->context);
	free(client);
}

static bool set_destination(SSL *ssl, struct tls_client *client, const char *name, uint16_t port)
{
	size_t size = strlen(name) + sizeof(":65535");
	struct destination *destination = malloc(sizeof(*destination) + size);

	if (!destination || !SSL_set_ex_data(ssl, destination_index, destination)) {
		free(destination);
		return false;
	}
	refcount_hold(&client->references);
	destination->client = client;
	(void)snprintf(destination->server, size, "%s:%hu", name, port);
	offer_session(ssl, destination);
	return true;
}

/* SNI may not carry an address (RFC 6066, section 3). */
static bool expect_name(SSL *ssl, const char *name)
{
	if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), name))
		return true;
	SSL_set_hostflags(ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
	return SSL_set_tlsext_host_name(ssl, name) && SSL_set1_host(ssl, name);
}

SSL *tls_client_open(struct tls_client *client, const char *name, uint16_t port)
{
	SSL *ssl = SSL_new(client->context);

	if (!ssl || !expect_name(ssl, name) || !set_destination(ssl, client, name, port) ||
	    (client->identity && !tls_certificates_install(client->identity, ssl, NULL))) {
		SSL_free(ssl);
		return NULL;
	}
	SSL_set_connect_state(ssl);
	return ssl;
}
