import java.time.LocalDate;
import java.util.List;
import java.util.stream.Collectors;

public class Hello {
    public static void main(String[] arguments) {
        var words = List.of("hello", "world").stream().map(String::toUpperCase);
        System.out.printf("%s on %s%n", words.collect(Collectors.joining(" ")), LocalDate.now());
    }
}
