#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    long words = 0;
    for (int c, last = ' '; (c = getchar()) != EOF; last = c)
        words += isspace(last) && !isspace(c);
    printf("%ld\n", words);
    return EXIT_SUCCESS;
}
