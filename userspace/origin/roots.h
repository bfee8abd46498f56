/*
 * TLS clients shared by all groups that have the same roots, because loading the system's takes
 * tens of milliseconds and megabytes. Any thread may call these.
 */
#pragma once

#include "net/tls/tls.h"

/* `ca_file` is NULL for the system's roots. A file that has changed is read again. */
struct tls_client *origin_roots_take(const char *ca_file, struct error *error);

/* NULL is ignored. */
void origin_roots_give(struct tls_client *client);
