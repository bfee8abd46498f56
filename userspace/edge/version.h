#pragma once

#define RINGSIDE_VERSION "0.1.0"
