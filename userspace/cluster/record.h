/* A member as it is stored in etcd. */
#pragma once

#include <jansson.h>

#include "cluster/etcd/etcd.h"
#include "cluster/view.h"

/* What the record and the control API both say of a member. NULL if memory is short. */
json_t *member_describe(const struct member *member);

/* `instance` tells one run of a node from another. The caller frees the text, which may be NULL. */
char *member_encode(const struct member *member, int64_t instance);

/* False for a record that is damaged or of another version. */
bool member_decode(const struct etcd_entry *entry, struct member *member, int64_t *instance);
