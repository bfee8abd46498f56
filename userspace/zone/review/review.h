/* Warnings of what a zone's keys cannot mean when they are taken together. */
#pragma once

#include "config/schema.h"

/* `value` is the struct zone that was read from `node`. */
void zone_review(struct reader *reader, const struct document_node *node, const void *value);
