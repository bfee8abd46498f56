/* The certificates that a configuration names, read from their files. */
#pragma once

#include "net/tls/tls.h"
#include "node/opener.h"

/* A set is NULL if the configuration has nothing for it. */
struct certificates {
	struct tls_certificates *clients; /* the node's own come first, then the zones' */
	struct tls_certificates *admin;
};

/* Fills a zeroed struct, which needs releasing either way. `opener` may be NULL. Waits. */
bool certificates_load(struct certificates *certificates, const struct config *config,
		       struct opener *opener, struct error *error);

/* Hands each set to its server, unless either is NULL. */
void certificates_install(struct certificates *certificates, struct tls_server *clients,
			  struct tls_server *admin);

/* Of those installed for clients, in seconds since the Unix epoch; 0 without any. */
int64_t certificates_first_expiry_s(void);

void certificates_release(struct certificates *certificates);
