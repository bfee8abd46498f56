/* Makes nghttp2 charge what it allocates to an account. */
#pragma once

#include <nghttp2/nghttp2.h>

#include "base/account.h"

nghttp2_mem http2_allocator(struct account *account);
