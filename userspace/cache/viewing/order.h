/* The order in which records are likely to be read, as far as URLs tell it. */
#pragma once

#include "cache/object.h"

/* A longer object is a series of its own. */
#define ORDER_MAX_SEGMENT_BYTES (12 * MIB)

/*
 * Names in one folder that differ only in a counter are a series, and so are all those there that
 * have none. Sets `series` and `number`.
 */
struct store_order order_of_url(struct slice url);

struct store_order order_of_head(const struct object_content *content);
struct store_order order_of_chunk(const struct object_content *content, uint64_t index);
