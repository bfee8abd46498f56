/* The cluster's certificate authority, and the certificates that it gives to nodes and to etcd. */
#pragma once

#include "cluster/cluster.h"

#define AUTHORITY_MAX_FILE_BYTES MIB

/*
 * Whether peers would take these for the member `name`. Dates are not checked, since a node whose
 * clock is wrong must still start.
 */
bool authority_check(const struct cluster_credentials *credentials, const char *name,
		     struct error *error);

/* When the first of these PEM certificates expires, in Unix time; INT64_MAX without any. */
int64_t authority_expiry_s(struct slice pem);

/* ca.crt and ca.key in a directory. */
struct authority;

/* Makes what is missing, and then sets `created`. */
struct authority *authority_open(const char *directory, bool *created, struct error *error);

/* Whether `text` is NAME, or NAME=ADDRESS,... with addresses or DNS names. */
bool authority_check_subject(const char *text, struct error *error);

/* Writes NAME.crt and NAME.key, for servers and clients. Only with `renew` may they exist. */
bool authority_issue(struct authority *authority, const char *subject, bool renew,
		     struct error *error);

/* NULL is ignored. */
void authority_close(struct authority *authority);
