/*
 * TLS clients shared by all groups that trust the same roots, because loading the system's takes
 * tens of milliseconds and megabytes. Any thread may call these.
 */
#pragma once

#include "net/tls.h"

/* `ca_file` is NULL for the system's roots. A file that has changed is read again. */
struct tls_client *origin_trust_take(const char *ca_file, struct error *error);

/* NULL is ignored. */
void origin_trust_give(struct tls_client *client);
