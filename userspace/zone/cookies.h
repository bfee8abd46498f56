/* Cookie and Set-Cookie fields. Names are compared exactly, and a listed one may have a "*". */
#pragma once

#include "config/types.h"
#include "http/fields.h"

/* The first such cookie's value; its `data` is NULL if there is none. */
struct slice cookies_get(const struct http_fields *request, struct slice name);

/* These remove the field once it has no cookie left. */
void cookies_remove(struct http_fields *request, const struct slice_list *names);
void cookies_keep_only(struct http_fields *request, const struct slice_list *names);

void cookies_set_only(struct http_fields *response, const struct slice_list *names);
