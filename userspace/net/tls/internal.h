/* What the TLS files share. */
#pragma once

#include <openssl/ssl.h>

#include "net/tls/tls.h"

/* The settings that both ends have in common; NULL without memory. */
SSL_CTX *tls_context_create(const SSL_METHOD *method);

/* OpenSSL's words for its latest error, static. It clears the thread's errors. */
const char *tls_take_reason(void);

/* The certificates of a PEM text, in order; NULL if there is none or one is damaged. */
STACK_OF(X509) * tls_read_chain(struct slice pem);

/* Takes these PEM authorities as roots, and rules out versions before TLS 1.3. */
bool tls_context_load_roots(SSL_CTX *context, struct slice authorities);

/* Gives `ssl` the certificates for `name`, which may be NULL. */
bool tls_certificates_install(const struct tls_certificates *certificates, SSL *ssl,
			      const char *name);

/* These return NULL without memory. A server's has a context that only this thread uses. */
SSL *tls_server_open(struct tls_server *server);
SSL *tls_client_open(struct tls_client *client, const char *name, uint16_t port);
