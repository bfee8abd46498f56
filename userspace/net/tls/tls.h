/* TLS 1.2 and 1.3 settings that streams use. All threads share these objects. */
#pragma once

#include "base/error.h"
#include "base/slice.h"

/*
 * Whether the kernel can encrypt what we send; if not, `reason` gives the cause and the cure. The
 * first call probes, and should come before privileges are dropped so that the module can load.
 */
bool tls_kernel_is_available(struct error *reason);

/*
 * Certificates with their keys. A handshake gets those whose DNS names cover its SNI name, exact
 * names before wildcards, or else the first that was added.
 */
struct tls_certificates;

struct tls_certificates *tls_certificates_create(void);

/* Both are PEM, the chain with its leaf first. The error names no file: the caller does. */
bool tls_certificates_add(struct tls_certificates *certificates, struct slice chain,
			  struct slice key, struct error *error);

/* When the first of them expires, in seconds since the Unix epoch; INT64_MAX without any. */
int64_t tls_certificates_expiry_s(const struct tls_certificates *certificates);

/* NULL is ignored. */
void tls_certificates_destroy(struct tls_certificates *certificates);

struct tls_server_options {
	bool http2; /* offer h2 as well as http/1.1 */
	struct slice client_ca; /* PEM; if given, only TLS 1.3 clients that it vouches for get in */
	int64_t ticket_rotation_ms; /* 0 for 6 hours; a ticket key opens tickets for twice this */
};

/* Keep one across reloads: it holds the ticket keys, so sessions resume on any worker. */
struct tls_server;

struct tls_server *tls_server_create(const struct tls_server_options *options, struct error *error);

/* Takes `certificates` for all later handshakes and destroys the former set. From any thread. */
void tls_server_set_certificates(struct tls_server *server, struct tls_certificates *certificates);

/* See tickets.h. */
struct ticket_keys *tls_server_ticket_keys(struct tls_server *server);

/* Once its streams are closed. NULL is ignored. */
void tls_server_destroy(struct tls_server *server);

/* OpenSSL's bundle, or the one that SSL_CERT_FILE names. */
const char *tls_system_roots_file(void);

struct tls_client_options {
	const char *ca_file; /* NULL: the system's roots */
	struct slice ca; /* PEM; if given, it is the only root, and only TLS 1.3 is spoken */
	struct slice chain, key; /* PEM; if given, shown to servers that ask */
};

/* Verifies servers, offers http/1.1, and remembers sessions by name and port to resume them. */
struct tls_client;

/* Reads files, so not for a worker. */
struct tls_client *tls_client_create(const struct tls_client_options *options, struct error *error);

/* From any thread; it lives on while streams use it. NULL is ignored. */
void tls_client_drop(struct tls_client *client);
