/* HTTP dates (RFC 9110, section 5.6.7), as seconds since the Unix epoch. */
#pragma once

#include "base/slice.h"

#define HTTP_DATE_LENGTH 29

/* Takes all three formats. `now_s` places a two-digit year. */
bool http_date_parse(struct slice text, int64_t now_s, int64_t *time_s);

/* The result points into `text`. */
struct slice http_date_format(char text[HTTP_DATE_LENGTH], int64_t time_s);
