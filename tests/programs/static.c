// cc: -static
int main(void) { return 0; }
