/*
 * The JSON of etcd's gateway: bytes in base64, 64-bit numbers as strings, and zeroes left out.
 * `root` is the prefix of all keys. What makes JSON returns NULL if memory is short.
 */
#pragma once

#include <jansson.h>

#include "cluster/etcd/etcd.h"

json_t *etcd_json_number(int64_t number);
int64_t etcd_json_read_number(const json_t *object, const char *name);

json_t *etcd_json_operation(const char *root, const struct etcd_operation *operation);
json_t *etcd_json_transaction(const char *root, const struct etcd_transaction *transaction);

/* A message without the wrapping that a stream gives it. */
const json_t *etcd_json_unwrap(const json_t *message);

/* Reads any answer, leaving out the entries that were last changed at `after` or before. */
bool etcd_json_result(const char *root, const json_t *message, int64_t after,
		      struct etcd_result *result, struct error *error);
